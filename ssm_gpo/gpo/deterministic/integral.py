"""The integral over each unit's own coordinates, with its gradient in the others.

By Fisher's identity, that gradient is the mean of the integrand's over the nodes, under the weights
that the nodes have in the integral.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import softmax

from ssm_gpo.gpo.region import Region
from ssm_gpo.gpo.surrogate import Array
from ssm_gpo.gpo.units.integral import Integral
from ssm_gpo.gpo.units.layout import Layout

WeightedGradient = Callable[[Array, Array | None], tuple[Array, Array]]
"""As a `Differentiable`, under a weight for each point and term. None takes the usual ones."""

# Newton's method for the modes: its most rounds; and in deviations, a step that ends it. The nodes
# may be off by that much, since the quadrature hardly depends on where they lie.
_MOST_ROUNDS, _SETTLED = 40, 1e-3
# In deviations: the step of a difference. As a share of the mode: the least deviation with digits.
_STEP, _LEAST_DEVIATION = 1e-3, 1e-9
# The most by which a frame may grow in a round, and the longest step along a log or a logit.
_MOST_GROWTH, _LONGEST_STEP = 100.0, 2.0
# What becomes of a step that led downhill by more than these nats.
_RETREAT, _DOWNHILL = 0.25, 1e-6


class DifferentiableIntegral(Integral):
    """`weights` says how many times each unit counts, and then each of the other terms."""

    def __init__(
        self,
        function: WeightedGradient,
        region: Region,
        layout: Layout,
        start: Array,
        weights: Array | None,
    ) -> None:
        self._function, self._ones = function, np.ones(len(layout.owners))
        super().__init__(lambda points, _: function(points, None)[0], region, layout, start)
        count = len(layout.own) + np.sum(layout.owners < 0)
        self._weights = np.ones(count) if weights is None else weights

    def with_gradients(self, points: Array) -> tuple[Array, Array]:
        terms, gradients = zip(*map(self._at, points), strict=True)
        return np.array(terms), np.array(gradients)

    def _at(self, point: Array) -> tuple[Array, Array]:
        layout, nodes = self.layout, self.nodes(point[None], 1)
        of_units, of_rest = np.split(self._weights, [len(layout.own)])
        shares = np.nan_to_num(softmax(nodes.log_weights[:, 0], axis=0))
        weights = (shares * of_units)[:, layout.owners]
        weights[:, layout.owners < 0] = of_rest / len(weights)
        _, gradients = self._function(nodes.points[:, 0], weights)
        return nodes.terms()[0], gradients[:, layout.others].sum(axis=0)

    def _find_modes(self, points: Array, effort: int) -> tuple[Array, Array, Array]:
        pairs = [self._modes_at(point) for point in points]
        modes, frames = map(np.array, zip(*pairs, strict=True))
        return modes, frames, frames

    def _modes_at(self, point: Array) -> tuple[Array, Array]:
        """Newton's method for all units at once. A unit whose step led downhill goes back."""
        layout, warped = self.layout, self._region.warped
        modes, frames = self.modes
        heights, steps = np.full(len(modes), -np.inf), np.zeros(modes.shape)
        for _ in range(_MOST_ROUNDS):
            moves = np.vstack([[0 * modes], _STEP * np.moveaxis(frames, -1, 0)])
            whole = layout.points(point, modes + steps + moves)
            terms, gradients = self._function(whole, self._ones)
            found = layout.by_unit(terms[0])
            slopes = np.nan_to_num(np.vecmat(gradients[:, layout.own], frames))
            information = np.moveaxis(slopes[0] - slopes[1:], 0, -1) / _STEP
            curvatures, axes = np.linalg.eigh((information + information.mT) / 2)
            turn = axes / np.sqrt(np.maximum(np.abs(curvatures), _MOST_GROWTH**-2))[:, None]
            z = np.vecmat(slopes[0], turn)
            newton = np.matvec(frames @ turn, z)
            newton /= np.max(np.abs(newton) * warped / _LONGEST_STEP, -1, initial=1.0)[:, None]

            is_possible = found > -np.inf
            is_taken = (is_possible & (found > heights - _DOWNHILL))[:, None]
            modes = np.where(is_taken, modes + steps, modes)
            heights = np.where(is_taken[:, 0], found, heights)
            frames = np.where(is_taken[..., None], frames @ turn, frames)
            steps = np.where(is_taken, newton, _RETREAT * steps)
            deviations = np.linalg.norm(frames, axis=-1)
            if not np.all(deviations > _LEAST_DEVIATION * np.abs(modes)):
                return np.full(modes.shape, np.nan), self.modes[1]
            is_shaped = np.all(np.abs(curvatures) > _MOST_GROWTH**-2, axis=-1) | ~is_possible
            if is_shaped.all() and np.all(np.abs(steps) < _SETTLED * deviations):
                break
        return modes + steps, frames
