"""A Gaussian stand-in for the observation density at each step, about the most likely path.

Newton's method finds the path (Durbin and Koopman 1997). Derivatives are differences over a span
near the signal's own deviation, so they need no scale, and a density with a kink has them too.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.filters.laplace.posterior import Chain, Posterior, Sites, posterior

# The log-density over steps and cases, of signals over steps, cases and elements.
Density = Callable[[Array], Array]

# From each row's own best signals, Newton's method takes about five steps.
_MAX_STEPS = 50
# In nats. A path that is this near the mode guides as well as the mode does.
_TOLERANCE = 0.1
# Lengths to try for a step: the usual ones, and the others if those gain nothing.
_LENGTHS = np.array([0.0, 1.0, 0.5, 2.0]), np.append(0.0, 0.25 ** np.arange(1, 16))
# Moves by which a row looks for its own best signal, and what they cost it in nats, so that a row
# with no maximum, such as a count of zero, stays near.
_MOVES = np.append(0.0, np.outer(4.0 ** np.arange(-1, 7), [1, -1]))
_MOVE_COSTS, _SWEEPS = 0.1 * np.log1p(np.abs(_MOVES)), 3
# The span of the first differences, as a share of the signal's size, while no deviation is known.
_FIRST_SPAN = 1e-4
# In deviations: the span while climbing, and at the end, where it is the three-point Gauss-Hermite
# rule. A stand-in that fits over the whole spread gives more even weights than a tangent one.
_CLIMBING_SPAN, _FINAL_SPAN = 0.2, 3**0.5
# The final fit is repeated, this often at most, while a deviation grows by more than this factor.
_MAX_WIDENINGS, _SAME_SPREAD = 10, 1.2
# A site holds no more than all the precision there is, which bounds a second difference by the
# square of the span. Where it is larger the span is cut by four, this often at most.
_MAX_BEND, _MAX_CUTS = 4.0, 16
# The least precision, as a share of the squared slope. A pseudo-observation then lies within 1e4
# deviations, and its density keeps eight digits.
_LEAST_PRECISION = 1e-8


class StandIn(NamedTuple):
    """Over steps. With d = signals - centre its log is slope @ d - |root @ d|^2 / 2."""

    centre: Array
    slope: Array
    root: Array
    # The pseudo-observation of root @ d, with unit noise, that says the same.
    observed: Array

    def log(self, signals: Array) -> float:
        distance = signals - self.centre
        return (self.slope * distance).sum() - np.square(times(self.root, distance)).sum() / 2


class Approximation(NamedTuple):
    stand_in: StandIn
    start: Posterior
    later: Posterior

    @property
    def noise(self) -> Array:
        return np.append(self.start.noise, self.later.noise)

    @property
    def spreads(self) -> Array:
        return np.sqrt(np.maximum(self.later.variances, 0.0))

    @property
    def loglik(self) -> float:
        """Of the model that has the stand-in for its density."""
        logs = (np.log(np.diagonal(x.root, 0, 1, 2)).sum() for x in (self.start, self.later))
        return self.stand_in.log(self.later.signals) - self.noise @ self.noise / 2 - sum(logs)


class Climb:
    """Signals have no offset here."""

    def __init__(
        self, start: Chain, later: Chain, logs: Density, n_steps: int, native: bool
    ) -> None:
        self._start, self._later, self._native = start, later, native
        self._logs, self._n_steps = logs, n_steps
        self._k = k = later.design.shape[1]
        pairs = [np.eye(k)[[i, j]].sum(axis=0) for i, j in itertools.combinations(range(k), 2)]
        self._directions = np.vstack([np.eye(k), *pairs])

    def unguided(self) -> Approximation:
        zeros = np.zeros((self._n_steps, self._k))
        return self._solve(StandIn(zeros, zeros, zeros[..., None] * zeros[:, None], zeros))

    def approximation(self, zero: Array) -> Approximation | None:
        """None if there is no mode to be found. `zero` is where the model's own signals are 0."""
        prior = self.unguided()
        signals, noise, spans = prior.later.signals, prior.noise, None
        centre = self._own_best(np.stack([signals, zero], axis=1))
        for step in range(_MAX_STEPS):
            spans = _FIRST_SPAN * (1 + np.abs(centre - zero)) if spans is None else spans
            aim = self._solve(self._stand_in(centre, spans))
            move, turn = aim.later.signals - signals, aim.noise - noise
            if step == 0:
                move, turn = np.nan_to_num(move), np.nan_to_num(turn)
            for lengths in _LENGTHS:
                tried = self._logs(signals[:, None] + lengths[:, None] * move[:, None]).sum(axis=0)
                tried -= noise @ turn * lengths + turn @ turn * lengths**2 / 2
                best = np.where(tried < np.inf, tried, -np.inf).argmax()
                if best or abs(tried[1] - tried[0]) < _TOLERANCE:
                    break
            if not np.isfinite(tried[best]):
                return None
            if best:
                signals, noise = signals + lengths[best] * move, noise + lengths[best] * turn
            if step and tried[best] - tried[0] < _TOLERANCE:
                return self._widened(signals, aim)
            # The rows' own best signals may be absurd together, and then so are their spreads.
            centre, spans = signals, _CLIMBING_SPAN * aim.spreads if step else None
        return None

    def _widened(self, centre: Array, found: Approximation) -> Approximation | None:
        """Fit over the spread. A kink at the mode makes that too narrow at first, so repeat."""
        for _ in range(_MAX_WIDENINGS):
            spreads = found.spreads
            found = self._solve(self._stand_in(centre, _FINAL_SPAN * spreads))
            if not np.any(found.spreads > _SAME_SPREAD * spreads):
                break
            centre = found.later.signals
        return found if np.isfinite(found.loglik) else None

    def _own_best(self, cases: Array) -> Array:
        """Roughly where each step's density is highest, with no thought of the others."""

        def best(cases: Array, costs: Array | float) -> Array:
            logs = self._logs(cases) - costs
            return cases[np.arange(len(cases)), np.where(logs < np.inf, logs, -np.inf).argmax(1)]

        centre = best(cases, 0.0)
        for _, axis in itertools.product(range(_SWEEPS), np.eye(self._k)):
            centre = best(centre[:, None] + _MOVES[:, None] * axis, _MOVE_COSTS)
        return centre

    def _stand_in(self, centre: Array, spans: Array) -> StandIn:
        k, directions = self._k, self._directions
        design = np.vstack([np.zeros(k), directions, -directions])
        for _ in range(_MAX_CUTS):
            logs = self._logs(centre[:, None] + design * spans[:, None])
            up, down = np.hsplit(logs[:, 1:] - logs[:, :1], 2)
            bends = -(up + down)
            is_wide = (
                ~(np.abs(bends[:, :k]) <= _MAX_BEND) | ~np.isfinite(bends[:, k:]).all(1)[:, None]
            )
            if not is_wide.any():
                break
            spans = np.where(is_wide, spans / 4, spans)
        # In units of the spans. A signal with no spread needs no site.
        slope, curvature = (up - down)[:, :k] / 2, bends[:, :k, None] * np.eye(k)
        rows, columns = np.triu_indices(k, 1)
        curvature[:, columns, rows] = (bends[:, k:] - bends[:, rows] - bends[:, columns]) / 2
        if k > 1 and np.isfinite(curvature).all():
            values, axes = np.linalg.eigh(curvature)
        else:
            values, axes = bends[:, :k], np.eye(k)[None]
        along, units = times(axes.swapaxes(1, 2), slope), np.where(spans > 0, 1 / spans, 0.0)
        roots = np.sqrt(np.maximum(values, _LEAST_PRECISION * along**2))
        root = roots[..., None] * axes.swapaxes(1, 2) * units[:, None]
        return StandIn(centre, slope * units, root, np.where(roots == 0, 0.0, along / roots))

    def _solve(self, stand_in: StandIn) -> Approximation:
        root, k = stand_in.root, self._k
        precision = root.swapaxes(1, 2) @ root if k > 1 else root * root
        sites = Sites(precision, stand_in.slope + times(precision, stand_in.centre))
        parts = (self._start, Sites(np.zeros((1, k, k)), np.zeros((1, k)))), (self._later, sites)
        return Approximation(stand_in, *posterior(parts, self._native))


def times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("...ij,...j->...i", matrices, vectors)
