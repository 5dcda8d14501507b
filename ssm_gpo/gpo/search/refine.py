"""The last stage for a noisy function: locate the maximum and measure its curvature.

Opposite pairs of points around the estimate feed a Taylor-series surrogate, whose prior curvature
is the rows' outer products. Its posterior says how far estimate and curvature may be off, from
which `rounds.py` sizes the next round.
"""

from collections import deque
from dataclasses import replace
from functools import partial

import numpy as np

from ssm_gpo.gpo.geometry import random_rotation, trust_region_step
from ssm_gpo.gpo.search.local_surrogate import Sizes, TaylorSurrogate
from ssm_gpo.gpo.search.peak import NEGLIGIBLE, TOLERATED_REGRET, Peak, bounded
from ssm_gpo.gpo.search.rounds import FEW, SETTLED, Rounds, has_settled
from ssm_gpo.gpo.search.scores import LOOSE, bias, telling_rows
from ssm_gpo.gpo.search.setting import Setting, Summit
from ssm_gpo.gpo.search.window import Window
from ssm_gpo.gpo.surrogate import Array, Flags
from ssm_gpo.gpo.weights import has_enough_rows

# How far a design moves each coordinate, in standard errors: this times the fourth root of the
# noise, within limits. Nearer, the fall is lost in noise; further, the function is no polynomial.
_SPREAD, _SPREAD_LIMITS = 1.25, (0.25, 1.1)
# Every third pair is on an inner shell, which tells curvature from the terms above it.
_SHELLS = (1.0, 1.0, 0.55)
# The pairs for each repeat of the centre.
_PAIRS_PER_CENTRE = 6
# Prior deviations, in three dimensions or fewer: of an entry of the outer products' error, times
# the root of the number of rows; and of the cubic and the quartic terms at unit distance.
_PRODUCTS_ERROR, _CUBIC, _QUARTIC = 1.5, 0.04, 0.008
# Empirical Bayes takes so many steps a round, and one if the window has more points than this.
_ITERATIONS, _MANY_POINTS = 5, 600
# The most by which an axis's curvature is taken to change in a round.
_MOST_RESHAPING = 9.0
# In standard errors: how far a ridge may bend away over an axis, if its curvature is below this.
_MOST_BEND, _WEAK = 1.0, 0.5
# What becomes of the spread when the function's shape, or a wall, is in the way.
_NARROWING = 0.7
# Noise's share in the error of a slope, and of a curvature, below which that lowers the error. The
# variance from noise goes as the radius to the power -2 or -4, and that from shape to the power 4.
_SLOPE_LIMITED, _CURVATURE_LIMITED = 0.42, 0.25
# Steps in a row that end where the function is -inf, which make a cliff.
_BLOCKED = 2
# Multiples of a step: those that are run if it is long, and those that the surrogate compares.
_TRIED, _SHORTENED = (1.0, 1 / 3, 2.0), (1.0, 0.6, 0.3, 0.0)
# A step takes the curvature as at least this, and adds so many errors of the slope. Else it would
# follow noise far along a weak direction, and leave a ridge that bends.
_LEAST_CURVATURE, _CAUTION = LOOSE / 10, 2.0
# In standard errors: the longest step that is taken with nothing to check it.
_UNCHECKED = 1.0
# In radii of the design, or in logarithms of an axis's length: what counts as a whole move.
_MOVE = 1.5
# The sum of a design's variances along logs and logits, up to which they are as good as straight.
_STRAIGHT = 0.15
# In standard errors for each nat of noise: the radius at which noise is 2% of the outer products.
_CLOSE = 5.0
# The share of the outer products' change that the rest of the curvature is taken to be off by.
_UNMENDED = 0.5
# The rounds that are pooled if the budget ends first. One with this many times the least expected
# loss has gone astray, and is left out.
_RECENT, _ASTRAY = 7, 2.0


class Refinement:
    def __init__(self, setting: Setting, start: Summit) -> None:
        self._setting, self._window = setting, Window(setting)
        self._summit = replace(start, frame=bounded(setting, start.frame, start.point))
        self._sizes: Sizes | None = None
        self._narrowing, self._blocked, self._most_effort = 1.0, 0, 0
        self._rounds = Rounds(setting, self._summit)

    def run(self) -> Peak:
        rounds, size, recent = self._rounds, self._setting.n_dims, deque[Peak](maxlen=_RECENT)
        for _ in range(rounds.most):
            cost = self._sample(rounds.pairs, rounds.effort(self._summit))
            peak, moved, is_too_wide = self._recentre()
            self._setting.ledger.believe(peak.summit.point, peak.summit.height)
            recent.append(peak)
            if self._blocked > _BLOCKED or not rounds.plan_next(peak, moved, cost):
                break
            if is_too_wide and (has_settled(peak, moved) or moved < 1 < peak.regret):
                self._narrowing = max(self._narrowing * _NARROWING, _NARROWING**2)
        peak = (
            _pooled(list(recent)) if peak.loss > max(NEGLIGIBLE, TOLERATED_REGRET * size) else peak
        )
        return replace(self._closely(peak), at_cliff=self._blocked >= _BLOCKED)

    def _closely(self, peak: Peak) -> Peak:
        """The rows' outer products were averaged over the design, and the curvature with them.

        Where that spans much of a log or a logit, the average is too low. The products suffer
        little from noise, so they are taken again close to the top. The rest of the curvature
        cannot be, and is taken to be off by a share of their change.
        """
        setting, summit, size = self._setting, peak.summit, self._setting.n_dims
        spans = np.diag(peak.natural())[setting.region.warped & ~peak.undetermined]
        is_wide = spans.sum() * self._radius**2 / size > _STRAIGHT
        is_quiet = 0 < _CLOSE * summit.noise < self._radius
        if not (is_wide and is_quiet and has_enough_rows(*peak.scores.shape)):
            return peak
        # The last round may have been a cheap one, whose noise would pass for a change.
        noise = setting.effort.noise_at(self._most_effort, summit)
        close, radius = Window(setting), min(_CLOSE * noise, self._radius / 2)
        offsets = radius * _rotations(size, self._rounds.few_pairs, setting.rng) @ summit.frame.T
        close.add(summit.point, offsets, 2 + size // _PAIRS_PER_CENTRE, self._most_effort)
        if close.has_failures:
            return peak
        _, scores, products = close.seen_from(summit, radius)
        change, measure = products - peak.products, peak.measure_error
        assert measure is not None

        def measure_error(mended: Peak) -> Array:
            unmended = _UNMENDED * np.linalg.norm(change @ mended.directions(), axis=0)
            return np.hypot(measure(mended), unmended)

        peak = replace(peak, information=peak.information + change, measure_error=measure_error)
        return replace(peak, scores=scores, products=products)

    def _sample(self, pairs: int, effort: int) -> float:
        """One round. It returns the cost."""
        setting, size, summit = self._setting, self._setting.n_dims, self._summit
        limits, self._most_effort = setting.effort, max(self._most_effort, effort)
        noise = limits.noise_at(effort, summit)
        spread = np.clip(_SPREAD * noise ** (1 / 4), *_SPREAD_LIMITS) * self._narrowing
        self._radius = spread * np.sqrt(size)
        turns = _rotations(size, pairs, setting.rng)
        radii = self._radius * np.resize(np.roll(_SHELLS, setting.ledger.count), len(turns))
        offsets = (turns * radii[:, None]) @ summit.frame.T
        noise, failures = self._window.add(
            summit.point, offsets, 2 + pairs // _PAIRS_PER_CENTRE, effort
        )
        self._summit = replace(summit, effort=effort, noise=noise)
        self._narrowing *= _NARROWING if failures > 1 / _PAIRS_PER_CENTRE else 1.0
        return 2 * len(offsets) * effort

    def _surrogate(self, iterations: int) -> tuple[TaylorSurrogate, Array, Array]:
        """About the present summit; with the rows' slopes and their outer products."""
        sample, scores, products = self._window.seen_from(self._summit, self._radius)
        bulk = max(self._setting.n_dims / FEW, 1.0)
        error = _PRODUCTS_ERROR**2 / min(telling_rows(scores) * 2, len(scores)) / 2
        prior = Sizes(error, _CUBIC**2 / bulk, _QUARTIC**2 / bulk**2, 1.0)
        iterations = min(iterations, 1) if len(sample.values) > _MANY_POINTS else iterations
        surrogate = TaylorSurrogate.fitted(
            sample, products, prior, self._sizes or prior, iterations
        )
        self._sizes = surrogate.sizes
        return surrogate, scores, products

    def _recentre(self) -> tuple[Peak, float, bool]:
        """Move to the surrogate's maximum, and reshape the frame.

        It returns the peak, the move in radii of the design, and whether the design is too wide.
        """
        setting, old = self._setting, self._summit
        surrogate, _, _ = self._surrogate(_ITERATIONS)
        step, height = self._verified(surrogate, _step(surrogate, self._radius))
        curvatures, axes = np.linalg.eigh(surrogate.information())
        errors = np.sqrt(surrogate.curvature_error(axes)[0])
        steepness = np.maximum(curvatures, np.minimum(errors, 1.0))
        steepness = np.clip(steepness, 1 / _MOST_RESHAPING, _MOST_RESHAPING)
        # An axis that is longer than a reach grows no further than a ridge along it is straight.
        turned = old.frame @ axes
        reaches = np.linalg.norm(turned / setting.reach(old.point)[:, None], axis=0)
        straight = np.minimum(self._window.bends(turned) / _MOST_BEND, reaches**2)
        steepness = np.maximum(steepness, np.where(curvatures < _WEAK, straight, 0.0))
        point = old.point + old.frame @ step
        frame = bounded(setting, turned / np.sqrt(steepness), point)
        self._summit = replace(old, point=point, frame=frame, height=height)
        reshaping = np.abs(
            np.log(np.linalg.svd(np.linalg.solve(old.frame, frame), compute_uv=False))
        )

        surrogate, scores, products = self._surrogate(2)
        rest = _step(surrogate, self._radius)
        # Nothing checks this last step, so it is taken only where the surrogate is surely right.
        is_short = np.linalg.norm(rest) < min(SETTLED * self._radius, _UNCHECKED)
        last = rest * (is_short and not self._window.has_failures)
        height, promised = surrogate.predict(np.array([last, rest]))
        self._summit = replace(
            self._summit, point=point + frame @ last, height=height + self._window.level
        )
        peak = Peak(
            self._summit,
            surrogate.information(),
            scores,
            products,
            surrogate.gradient_covariance(),
            max(promised - height, 0.0),
            partial(_curvature_error, surrogate, setting.region.warped),
        )
        if peak.regret > max(NEGLIGIBLE, TOLERATED_REGRET * len(point)):
            from_noise = replace(peak, slope_covariance=surrogate.gradient_noise()).regret
            is_too_wide = from_noise < _SLOPE_LIMITED * peak.regret
        else:
            total, parts = surrogate.curvature_error(peak.directions())
            is_too_wide = parts[total.argmax()] < _CURVATURE_LIMITED * (total.max() or 1.0)
        moved = max(np.linalg.norm(step) / self._radius, reshaping.max()) / _MOVE
        return peak, float(moved), is_too_wide

    def _verified(self, surrogate: TaylorSurrogate, step: Array) -> tuple[Array, float]:
        """A long step must hold its own against other lengths, and that of expected improvement."""
        setting, summit, level = self._setting, self._summit, self._window.level
        here = float(surrogate.predict(0 * step[None])[0]) + level
        if np.linalg.norm(step) < self._radius / 2 and not self._window.has_failures:
            return step, here
        box = np.eye(len(step)) * self._radius / np.sqrt(len(step))
        trials = np.array(
            [*np.outer(_TRIED, step), setting.optimizer.ask_within(surrogate, step, box / 2)]
        )
        values = self._window.try_out(summit.point + trials @ summit.frame.T)
        self._blocked = self._blocked + 1 if values[0] == -np.inf else 0
        values += bias(summit.noise)
        # The surrogate knows more than one run does, so its own step goes unless it clearly loses.
        margins = np.array([2 * summit.noise, summit.noise, 0.0, 0.0])
        best = int((values + margins).argmax())
        return (trials[best], here) if values[best] + margins[best] > here else (0 * step, here)


def _pooled(peaks: list[Peak]) -> Peak:
    """While the estimate still wanders, the mean of its last places is nearer than the last."""
    least = min(peak.loss for peak in peaks)
    peaks = [peak for peak in peaks if not peak.loss > _ASTRAY * least + NEGLIGIBLE]
    weights = [1 / (peak.loss + NEGLIGIBLE) for peak in peaks]
    point = np.average([peak.summit.point for peak in peaks], axis=0, weights=weights)
    height = float(np.average([peak.summit.height for peak in peaks], weights=weights))
    surest = min(peaks, key=lambda peak: peak.loss)
    return replace(surest, summit=replace(surest.summit, point=point, height=height))


def _rotations(size: int, count: int, rng: np.random.Generator) -> Array:
    """About `count` directions, in orthogonal sets."""
    return np.vstack([random_rotation(size, rng) for _ in range(round(count / size))])


def _step(surrogate: TaylorSurrogate, radius: float) -> Array:
    curvatures, axes = np.linalg.eigh(surrogate.information())
    slopes = axes.T @ surrogate.gradient()
    errors = np.sqrt(np.abs(np.diag(axes.T @ surrogate.gradient_covariance() @ axes)))
    # Along a direction with no curvature, only a slope that is surely there is followed.
    slopes[(curvatures < LOOSE) & (np.abs(slopes) < 2 * errors)] = 0.0
    curvatures = np.maximum(curvatures, _LEAST_CURVATURE) + _CAUTION * errors
    step = radius * axes @ trust_region_step(radius * slopes, radius**2 * curvatures)
    trials = np.outer(_SHORTENED, step)
    return trials[surrogate.predict(trials).argmax()]


def _curvature_error(surrogate: TaylorSurrogate, warped: Flags, peak: Peak) -> Array:
    total, _ = surrogate.curvature_error(peak.directions())
    # The errors off the diagonal all widen it, by their squares.
    crossed = (len(total) - 1) * np.median(total) / 2
    # Along a log or a logit, the curvature itself changes by about its size in a unit.
    misplaced = np.diag(peak.natural(peak.slope_covariance)) * warped
    return np.sqrt(total + crossed**2 + misplaced)
