"""The recent points of the last stage, and what their rows say of noise, slopes and bends."""

from typing import NamedTuple

import numpy as np

from ssm_gpo.gpo.ledger import totals
from ssm_gpo.gpo.search.local_surrogate import Sample
from ssm_gpo.gpo.search.scores import LOOSE, bias, noise_variance
from ssm_gpo.gpo.search.setting import Setting, Summit
from ssm_gpo.gpo.surrogate import Array
from ssm_gpo.gpo.weights import has_enough_rows

# Enough for a Hessian in 60 dimensions, and a few rounds in two. The time goes with the cube.
MOST_POINTS, _LEAST_ROOM = 4000, 240
# In radii of the design: a point further than this from the summit is not used.
_NEAR = 2.5
# In nats, beyond this many times the design's own fall: a point that deep tells of a wall.
_WALL, _WALL_FALLS = 10.0, 10.0
# A run whose rows depart from a line by more than this times this quantile counts as noisier.
_USUAL_SPREAD, _USUAL_SHARE = 2.0, 2 / 3
# The weight of the earlier rounds' noise against that of a new repeat.
_NOISE_MEMORY = 2.0
# In nats: a correction is for rows that each change less than this. The share of
# it that is taken for its error, since it also needs the model to be about right.
_SMALL_CHANGE, _CORRECTION_ERROR = 2.0, 1 / 3
# A round counts a quarter as much for the slopes if its centre is so many radii further away.
_FADING = 0.5


class _Round(NamedTuple):
    """Of the runs that did not fail: their rows. `middle` is the mean of the centre's `repeats`."""

    centre: Array
    effort: int
    repeats: int
    middle: Array
    offsets: Array
    rows: Array
    # For each pair of which neither end failed: its offset, and its rows' odd and even parts.
    pairs: Array
    odd: Array
    even: Array


class Window:
    """Values are given to a surrogate less `level`, so that they are near zero."""

    def __init__(self, setting: Setting) -> None:
        self._setting, self._rounds, self.level = setting, list[_Round](), 0.0
        self._weights = setting.ledger.weights
        # The variance of a total, and the sum of the rows' variances, at an effort of one.
        self._variances, self.has_failures = np.zeros(2), False

    def add(self, centre: Array, pairs: Array, repeats: int, effort: int) -> tuple[float, float]:
        """Evaluate a round. It returns the noise, and the share of its runs that failed."""
        setting, size = self._setting, len(centre)
        offsets = np.vstack([np.zeros((repeats, size)), pairs, -pairs])
        rows = setting.ledger.rows(centre + offsets, effort)
        is_finite = totals(rows) > -np.inf
        centres = rows[:repeats][is_finite[:repeats]]
        if len(centres) > 1:
            of_rows = self._weights.scaled(centres).var(axis=0, ddof=1).sum()
            measured = np.array([noise_variance(centres), of_rows])
            share = 1 / (1 + _NOISE_MEMORY / (len(centres) - 1)) if self._variances.any() else 1.0
            self._variances += share * (measured * effort**setting.effort.decay - self._variances)
        self.has_failures, failures = not is_finite.all(), 1 - is_finite.mean()
        is_finite &= len(centres) > 0
        middle = centres.mean(axis=0) if len(centres) else np.zeros(rows.shape[1])
        self.level = float(middle.sum()) if len(centres) else self.level
        is_whole = is_finite[repeats:].reshape(2, -1).all(axis=0)
        above, below = (x[is_whole] for x in np.split(rows[repeats:], 2))
        seen = offsets[is_finite], rows[is_finite]
        own = centre, effort, max(len(centres), 1), middle
        parts = pairs[is_whole], (above - below) / 2, (above + below) / 2
        self._rounds.append(_Round(*own, *seen, *parts))
        room = np.clip(2 * size * (size + 1), _LEAST_ROOM, MOST_POINTS)
        while sum(len(x.offsets) for x in self._rounds) > room and len(self._rounds) > 1:
            del self._rounds[0]
        return np.sqrt(self._variance(effort)[0]), failures

    def try_out(self, points: Array) -> Array:
        """Evaluate points that are no pairs, as a part of the last round."""
        last = self._rounds[-1]
        rows = self._setting.ledger.rows(points, last.effort)
        is_used = (totals(rows) > -np.inf) & (len(last.offsets) > 0)
        self._rounds[-1] = last._replace(
            offsets=np.vstack([last.offsets, points[is_used] - last.centre]),
            rows=np.vstack([last.rows, rows[is_used]]),
        )
        return totals(rows)

    def bends(self, frame: Array) -> Array:
        """For each axis, how far a step of that length leaves a ridge, in standard errors.

        That is the size of the rows' change with the square of the step, less what noise adds.
        """
        last = self._rounds[-1]
        if len(last.pairs) < 2:
            return np.zeros(len(frame))
        squares = np.square(np.linalg.solve(frame, last.pairs.T))
        squares -= squares.mean(axis=1, keepdims=True)
        spreads = np.square(squares).sum(axis=1) + np.finfo(float).tiny
        sizes = np.square(squares @ self._weights.scaled(last.even)).sum(axis=1) / spreads
        return np.sqrt(np.maximum(sizes - self._variance(last.effort)[1] / 2, 0.0) / spreads)

    def _variance(self, effort: int) -> Array:
        return self._variances / effort**self._setting.effort.decay

    def seen_from(self, summit: Summit, radius: float) -> tuple[Sample, Array, Array]:
        """In the summit's frame: the sample, each row's slopes, and their outer products."""
        inverse, size = np.linalg.inv(summit.frame).T, len(summit.point)
        scores, products = self._scores(summit, inverse, radius)
        parts, rounds = [], [x for x in self._rounds if len(x.offsets)]
        for own in rounds:
            variance, offsets = self._variance(own.effort)[0], own.offsets @ inverse
            values = totals(own.rows) - self.level + bias(np.sqrt(variance))
            noise = np.full(len(values), variance)
            if has_enough_rows(*scores.shape):
                corrections, inflation = self._departures(
                    own, rounds[-1], inverse, scores, products
                )
                values += corrections
                noise = noise * inflation + np.square(_CORRECTION_ERROR * corrections)
            points = offsets + (own.centre - summit.point) @ inverse
            parts.append((points, values, noise, np.full(len(values), own.effort)))
        nothing = Sample(np.zeros((1, size)), *np.ones((3, 1)))
        sample = Sample(*map(np.concatenate, zip(*parts, strict=True))) if parts else nothing
        is_used = np.linalg.norm(sample.points, axis=1) < _NEAR * max(radius, 1)
        is_used &= sample.values > -_WALL - _WALL_FALLS * (radius**2 / 2 + summit.noise)
        return Sample(*(x[is_used] for x in sample)) if is_used.any() else nothing, scores, products

    def _departures(
        self, own: _Round, last: _Round, inverse: Array, scores: Array, products: Array
    ) -> tuple[Array, Array]:
        """What to add to each value to make the function quadratic; and a factor on its noise.

        A likelihood ratio has mean one, so a log-likelihood falls by the sum over its rows' changes
        of exp(x) - 1 - x. What that adds to the same for a straight line is skew, a wall, a ridge
        that bends, or the bias of noise. Only a low outlier is discounted: a high one is real.
        All changes are from the `last` centre, so that all rounds tell of the same quadratic.
        """
        offsets, changes = (
            (own.offsets + (own.centre - last.centre)) @ inverse,
            own.rows - last.middle,
        )
        linear, counts, scaled = offsets @ scores.T, self._weights.counts, self._weights.scaled
        found, straight = (
            np.clip(x / counts, -_SMALL_CHANGE, _SMALL_CHANGE) for x in (changes, linear)
        )
        excess = totals(counts * (np.exp(found) - found - np.exp(straight) + straight))
        in_slopes = totals(np.square(scaled(linear))) - totals((offsets @ products) * offsets)
        signs = np.where(offsets.any(axis=1), 1, -1)
        in_runs = (
            self._variance(own.effort)[1] + signs * self._variance(last.effort)[1] / last.repeats
        )
        spreads = totals(np.square(np.minimum(scaled(changes - linear), 0.0)))
        usual = _USUAL_SPREAD * np.quantile(spreads, _USUAL_SHARE) or 1.0
        return excess + (in_slopes - in_runs) / 2, np.maximum(spreads / usual, 1)

    def _scores(self, summit: Summit, inverse: Array, radius: float) -> tuple[Array, Array]:
        """By least squares over the pairs. A round counts for less the further away it was."""
        size = len(inverse)
        normal, noise = LOOSE**2 * radius**2 * np.eye(size) / size, np.zeros((size, size))
        moments = np.zeros((size, self._setting.ledger.n_rows))
        squares = 2 * summit.fall(np.array([own.centre for own in self._rounds]))
        weights = 1 / (1 + (squares - squares.min()) / (_FADING * radius) ** 2) ** 2
        for own, nearness in zip(self._rounds, weights, strict=True):
            offsets, weight = own.pairs @ inverse, nearness * min(own.effort / summit.effort, 1.0)
            normal = normal + weight * offsets.T @ offsets
            moments += weight * offsets.T @ own.odd
            noise += weight**2 * offsets.T @ offsets * self._variance(own.effort)[1] / 2
        spread = np.linalg.inv(normal)
        scores = (spread @ moments).T
        scaled = self._weights.scaled(scores.T)
        curvatures, axes = np.linalg.eigh(scaled @ scaled.T - spread @ noise @ spread)
        return scores, (axes * np.maximum(curvatures, 0.0)) @ axes.T
