"""Newton's method on many small functions at once, from one design of differences for all."""

import functools
from collections.abc import Callable

import numpy as np

from ssm_gpo.gpo.geometry import trust_region_step
from ssm_gpo.gpo.region import Region
from ssm_gpo.gpo.search.setting import FREE_REACHES
from ssm_gpo.gpo.surrogate import Array, Flags

Evaluate = Callable[[Array, Flags], Array]
"""Takes points over (design, chosen cases, units, coordinates) and the flags that chose them."""

# The longest step along a log or a logit, and how far past the region one may go.
_LONGEST_STEP, BEYOND = 2.0, 12.0
# What becomes of the trust region after a step that was taken, and after one that was not.
_GROWTH, _RETREAT = 2.0, 0.25
# In deviations of the noise: a fall that is not believed. And the relative error of a sum of rows.
_DOUBT, _ROUNDING = 3.0, 1e3 * np.finfo(float).eps
# The most by which a frame's curvature is taken to fall in a round.
_MOST_WIDENING = 9.0


class Ascent:
    """Arrays have cases and then units on their first axes. `region` is one unit's.

    Attributes
    ----------
    points, heights : the highest that each has been measured at.
    frames : their columns are one standard error long, or as long as is allowed.
    slopes, curvatures : along those columns, between which there is no curvature.
    slope_errors, curvature_errors : their deviations from noise.
    promises : what the next step is expected to gain.
    """

    def __init__(self, region: Region, points: Array, frames: Array | None) -> None:
        self._region, shape = region, points.shape
        self._reach = region.reach(region.middle, region.width)
        self._longest = np.where(region.warped, 1.0, FREE_REACHES * self._reach)
        frames = np.diag(self._reach) / 2 if frames is None else frames
        self.points, self.frames = (
            points.copy(),
            np.broadcast_to(frames, (*shape, shape[-1])).copy(),
        )
        self.slopes, self.curvatures, self.slope_errors, self.curvature_errors = np.zeros(
            (4, *shape)
        )
        self.heights, self.promises = np.full(shape[:-1], -np.inf), np.full(shape[:-1], np.inf)
        self.noise, self._trust = np.zeros(shape[:-1]), np.full(shape[:-1], _LONGEST_STEP)
        self.next_points = points.copy()

    def run(self, evaluate: Evaluate, tolerance: float, rounds: int, repeats: int = 1) -> bool:
        """It returns whether every promise is below `tolerance`, or within what noise explains."""
        is_open = np.ones(len(self.points), bool)
        for _ in range(rounds):
            self._advance(evaluate, is_open, repeats)
            illusions = np.square(self.slope_errors).sum(axis=-1)
            # A sum over units, so that among many the unluckiest does not decide.
            is_open = np.maximum(self.promises - 2 * illusions - tolerance, 0).mean(-1) > tolerance
            if not is_open.any():
                break
        return not is_open.any()

    def _advance(self, evaluate: Evaluate, chosen: Flags, repeats: int) -> None:
        size, centres, frames = self.points.shape[-1], self.next_points[chosen], self.frames[chosen]
        design, solver, leftover = _design(size, repeats)
        values = evaluate(centres + np.einsum("...ij,nj->n...i", frames, design), chosen)
        is_seen = np.isfinite(values).all(axis=0)
        changes = np.moveaxis(np.where(is_seen, values - values[0], 0.0), 0, -1)
        terms = changes @ solver.T
        noise = np.sqrt(np.square(changes @ leftover).mean(-1))
        heights, before = values[0] + terms[..., 0], self.heights[chosen]
        is_taken = is_seen & (
            heights >= before - _DOUBT * (noise + self.noise[chosen]) - _rounding(heights)
        )

        information = np.zeros((*terms.shape[:-1], size, size))
        information[..., *np.tril_indices(size)] = -terms[
            ..., 1 + size : (size + 1) * (size + 2) // 2
        ]
        information += information.mT
        errors = np.linalg.norm(solver, axis=1)[[1, 1 + size]] * noise[..., None]
        frames, turn, curvatures = self._reshaped(frames, information)
        stretches = np.linalg.norm(turn, axis=-2)
        found = {
            "points": centres,
            "heights": heights,
            "noise": noise,
            "frames": frames,
            "curvatures": curvatures,
            "slopes": np.einsum("...i,...ij->...j", terms[..., 1 : 1 + size], turn),
            "slope_errors": errors[..., :1] * stretches,
            "curvature_errors": 2 * errors[..., 1:] * stretches**2,
        }
        taken = np.zeros(self.heights.shape, bool)
        taken[chosen] = is_taken
        for name, array in found.items():
            getattr(self, name)[taken] = array[is_taken]
        # A design that reaches where the function is -inf is too wide.
        narrowed = np.where(np.isfinite(values[0]) & np.isinf(before) & ~is_seen, _RETREAT, 1.0)
        self.frames[chosen] *= narrowed[..., None, None]
        length = np.linalg.norm((centres - self.points[chosen]) / self._reach, axis=-1)
        self._trust[chosen] = np.where(is_taken, _GROWTH * self._trust[chosen], _RETREAT * length)
        self._trust[np.isinf(self.heights)] = _LONGEST_STEP
        self._plan()
        self.promises[chosen] = np.where(narrowed < 1, np.inf, self.promises[chosen])

    def _reshaped(self, frames: Array, information: Array) -> tuple[Array, Array, Array]:
        """New frames, the matrices that turn the old into them, and the curvatures along them."""
        inverse = np.linalg.inv(frames / self._longest[:, None])
        curvatures, axes = np.linalg.eigh(inverse.mT @ information @ inverse)
        least = np.maximum(np.square(inverse @ axes).sum(axis=-2) / _MOST_WIDENING, 1.0)
        steepness = np.maximum(np.abs(curvatures), least)
        axes = axes / np.sqrt(steepness)[..., None, :]
        return self._longest[:, None] * axes, inverse @ axes, curvatures / steepness

    def _plan(self) -> None:
        """Where there is no sure curvature, a slope is followed as far as the trust region goes."""
        region, tiny = self._region, np.sqrt(np.finfo(float).tiny)
        curvatures = np.maximum(np.abs(self.curvatures), self.curvature_errors + tiny)
        lengths = np.linalg.norm(self.frames / self._reach[:, None], axis=-2)
        radii = np.clip(self._trust[..., None] / lengths, tiny, 1 / tiny**0.25)
        slopes = self.slopes * (np.abs(self.slopes) > _rounding(self.heights)[..., None])
        steps = radii * trust_region_step(radii * slopes, radii**2 * curvatures + tiny)
        moves = np.einsum("...ij,...j->...i", self.frames, steps)
        excess = np.maximum(np.abs(moves * region.warped).max(-1, keepdims=True) / _LONGEST_STEP, 1)
        limit = np.where(region.warped, BEYOND, np.inf)
        lowest, highest = (
            np.minimum(region.lower - limit, self.points),
            np.maximum(region.upper + limit, self.points),
        )
        self.next_points = np.clip(self.points + moves / excess, lowest, highest)
        self.promises = np.sum((slopes - curvatures * steps / excess / 2) * steps / excess, axis=-1)


def _rounding(heights: Array) -> Array:
    return _ROUNDING * np.abs(np.nan_to_num(heights, neginf=0.0))


@functools.cache
def _design(size: int, repeats: int) -> tuple[Array, Array, Array]:
    """Its points, the matrix that fits a polynomial to their values, and a basis of what is left.

    The terms are the height, the slopes and the lower triangle of the quadratic. The design is one
    standard error wide, so an inner shell tells the slopes from the cubes.
    """
    first, second = np.tril_indices(size, -1)
    axes = np.eye(size)
    half = np.vstack([axes, (axes[first] + axes[second]) / np.sqrt(2), axes / 2])
    points = np.tile(np.vstack([np.zeros(size), half, -half]), (repeats, 1))
    rows, columns = np.tril_indices(size)
    features = [np.ones((len(points), 1)), points, points[:, rows] * points[:, columns]]
    matrix = np.hstack([*features, points**3])
    leftover = np.linalg.svd(matrix)[0][:, matrix.shape[1] :]
    return points, np.linalg.pinv(matrix), leftover
