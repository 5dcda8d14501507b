"""`profile`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from scipy.special import ndtri

from ssm_gpo._compat import set_group
from ssm_gpo._errors import check_probability, warn
from ssm_gpo._seeds import child_seed, generator, resolve_seed
from ssm_gpo._types import Array, RandomSeed, Trace
from ssm_gpo.fitting.objective import particle_range
from ssm_gpo.gpo.threads import thread_pools
from ssm_gpo.intervals.axes import Axis, choose_axes
from ssm_gpo.intervals.profile_curve import smooth_profile
from ssm_gpo.intervals.refit import Fitted, read_fit
from ssm_gpo.likelihood.shortfall import warn_of_shortfall
from ssm_gpo.likelihood.weights import pooled_runs, weighted_sum
from ssm_gpo.runtime.progress import ProgressBar
from ssm_gpo.runtime.workers import as_executor, available_cores, run_tasks
from ssm_gpo.traces.elements import with_elements

# Points are about this far apart in the root of twice the fall, which is in standard errors.
_SPACING, _MAX_POINTS = 0.5, 14
# A step that leaves a wider gap is taken again, shorter. A curve needs so many points.
_WIDEST_GAP, _FEWEST_POINTS = 2.5 * _SPACING, 4
# An error in the other parameters costs a point only its square, so their search may be rough.
_TOLERANCE = 1.5
# Each point is measured by so many runs. In nats: the error that is aimed for, and one that will
# do. The particles may grow by this factor to reach it.
_REPEATS, _TARGET_ERROR, _TOLERATED_ERROR, _MOST_GROWTH = 8, 0.04, 0.06, 8
# In nats, beside noise: how far above the fit a curve may go without a warning.
_HIGHER = 0.3
# A log or a logit this far out is on its bound.
_EDGE = 14.0


class Point(NamedTuple):
    point: Array
    height: float
    error: float


def profile(
    idata: Trace,
    *,
    var_names: str | Sequence[str] | None = None,
    ci_prob: float = 0.95,
    extend_inferencedata: bool = False,
    executor: Any = None,
    model: pm.Model | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Profile likelihood curves, and intervals that allow for their Monte Carlo error.

    Unlike the intervals of `summary`, these follow a skewed likelihood and hold near a bound.

    Parameters
    ----------
    idata : trace
        A result of `fit`.
    var_names : str or sequence of str, optional
        Parameters, any `pm.Deterministic`, or elements such as "beta[price]" or "beta[0]". By
        default the parameters whose elements are not tied together, as those of a simplex are.
    ci_prob : float
    extend_inferencedata : bool
        Also store the result in the trace, as the group `profile`.
    executor : concurrent.futures.Executor or Dask client, optional
    model : pm.Model, optional
    random_seed : int or Generator, optional
    progressbar : bool

    Returns
    -------
    xarray.Dataset
        Over `parameter`: `estimate`, `lower`, `upper` and `mc_error` (of the ends). The points
        are `value`, `loglik` and `loglik_se`, and the smooth curve is `curve` at `grid`.
    """
    check_probability(ci_prob)
    fitted, seed = read_fit(idata, model), resolve_seed(random_seed)
    score, chosen = float(ndtri(0.5 + ci_prob / 2)), choose_axes(fitted, var_names)
    tasks = [
        (axis.fitted, axis.coordinate, side, score, child_seed(seed, axis.coordinate, side + 1))
        for axis in chosen.values()
        for side in (-1, 1)
    ]
    threads, sides = available_cores() if fitted.likelihood.is_native else 1, []
    with (
        ProgressBar("Profiling", len(tasks), unit="half-curves", enabled=progressbar) as bar,
        thread_pools().limit(limits=1, user_api="blas"),
    ):
        for side in run_tasks(_walk, tasks, executor=as_executor(executor), threads=threads):
            sides.append(side)
            bar.update(len(sides))
    curves = [
        _summarise(axis, label, [*sides[2 * i], *sides[2 * i + 1][1:]], score, seed)
        for i, (label, axis) in enumerate(chosen.items())
    ]
    positions = [axis.position_label for axis in chosen.values()]
    result = xr.concat(curves, "parameter", join="outer")
    result = with_elements(result, "parameter", list(chosen), positions)
    result = result.assign_attrs(ci_prob=ci_prob, random_seed=seed)
    if extend_inferencedata:
        set_group(idata, "profile", result)
    return result


def _walk(fitted: Fitted, coordinate: int, side: int, score: float, seed: int) -> list[Point]:
    """From the estimate outwards, until the curve has fallen well past the interval's end."""
    is_alone = len(fitted.target.estimated) == 1
    covariances = fitted.covariance.row(coordinate)
    spread = np.sqrt(covariances[coordinate])
    direction, step = covariances / spread**2, _SPACING * spread
    points, reached = [_measured(fitted, fitted.point, child_seed(seed, 0))], 0.0
    for attempt in range(1, 2 * _MAX_POINTS):
        last = points[-1].point
        start = last + side * step * direction
        best = (
            start
            if is_alone
            else fitted.search(start, coordinate, child_seed(seed, attempt, 0), _TOLERANCE)[0]
        )
        point = _measured(fitted, best, child_seed(seed, attempt, 1))
        root = np.sqrt(2 * max(max(p.height for p in points) - point.height, 0.0))
        if root - reached > _WIDEST_GAP + 3 * np.sqrt(min(point.error, 1.0)):
            step /= 3
            continue
        points.append(point)
        is_at_edge = fitted.region.warped[coordinate] and side * best[coordinate] > _EDGE + max(
            side * fitted.region.middle[coordinate], 0
        )
        is_past = root > score + _SPACING or min(root, reached) > score + _SPACING / 5
        if is_past or is_at_edge or len(points) >= _MAX_POINTS:
            break
        step *= np.clip(_SPACING / max(root - reached, 1e-3), 0.5, 2.0)
        # A leap is a coordinate running to its bound, which says nothing of the next step.
        has_leapt = fitted.region.warped & (np.abs(best - start) > 1)
        latest = np.where(has_leapt, 0.0, (best - last) / (best - last)[coordinate])
        direction, reached = (direction + latest) / 2, root
    return points


def _measured(fitted: Fitted, point: Array, seed: int) -> Point:
    """From fresh runs, with more particles until they are precise enough."""
    objective, effort = fitted.function(seed).terms, particle_range(fitted.likelihood, None)
    own = point[fitted.target.estimated]
    if fitted.likelihood.is_exact:
        return Point(point, float(weighted_sum(objective(own[None], 1)[0], fitted.weights)), 0.0)
    count = effort.scaled(fitted.n_particles, 0.5)
    for _ in range(2):
        terms = objective(np.tile(own, (_REPEATS, 1)), count)
        height, error, _ = pooled_runs(terms, fitted.weights)
        if height == -np.inf:
            return Point(point, height, np.inf)
        if error < _TOLERATED_ERROR or count >= effort.most:
            break
        count = effort.scaled(count, min((error / _TARGET_ERROR) ** 2, _MOST_GROWTH))
    return Point(point, height, error)


def _summarise(axis: Axis, label: str, points: list[Point], score: float, seed: int) -> xr.Dataset:
    fitted, coordinate, natural, at_estimate = axis.fitted, axis.coordinate, axis.values, points[0]
    points = sorted(points, key=lambda p: p.point[coordinate])
    visited = fitted.likelihood.space.to_natural(np.array([p.point for p in points]))
    warn_of_shortfall(fitted.likelihood, visited)
    positions, heights, errors = np.array(
        [(p.point[coordinate], p.height, p.error) for p in points]
    ).T
    if len(points) < _FEWEST_POINTS or not np.isfinite(heights).all():
        raise ValueError(
            f"The likelihood is zero, or falls off a cliff, beside the estimate of {label!r}. It "
            "has no profile."
        )
    curve = smooth_profile(
        positions, heights, errors, score, generator(child_seed(seed, coordinate))
    )
    is_open = np.isinf(curve.ends)
    inner = np.where(is_open, curve.grid[[0, -1]], curve.ends)
    ends, within = (
        natural(inner),
        natural(curve.grid[(curve.grid > inner[0]) & (curve.grid < inner[1])]),
    )
    # A derived quantity may turn back between the ends.
    covered = np.append(np.where(is_open, axis.limits(), ends), within)
    lower, upper = np.nanmin(covered), np.nanmax(covered)
    if is_open.any():
        warn(
            f"The profile of {label!r} does not fall far enough on "
            f"{'either' if is_open.all() else 'one'} "
            f"side, so its interval, {lower:.4g} to {upper:.4g}, runs to the end of its support "
            "there."
        )
    if (gain := curve.heights.max() - at_estimate.height) > _HIGHER + 3 * at_estimate.error:
        peak = natural(curve.grid[[curve.heights.argmax()]])[0]
        warn(
            f"The profile of {label!r} is {gain:.2f} above the fit, at {peak:.4g}. Fit again from "
            "there."
        )
    return xr.Dataset(
        {
            "estimate": natural(fitted.point[[coordinate]])[0],
            "lower": lower,
            "upper": upper,
            "mc_error": np.abs(natural(inner + curve.end_errors) - ends).max(),
            "value": ("point", natural(positions)),
            "loglik": ("point", heights),
            "loglik_se": ("point", errors),
            "grid": ("grid_point", natural(curve.grid)),
            "curve": ("grid_point", curve.heights),
        },
        coords={"point": np.arange(len(points))},
    )
