"""The paper's two methods on a model, and a check of where they ended.

As in the paper, a parameter with two finite bounds is searched on its natural scale. The others
are searched on their unconstrained scale.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import expit, logit

from ssm_gpo._types import Array
from ssm_gpo.fitting.objective import Objective
from ssm_gpo.fitting.search import search
from ssm_gpo.gpo.ledger import Ledger
from ssm_gpo.gpo.paper import paper_search
from ssm_gpo.gpo.region import Region
from ssm_gpo.gpo.result import SearchResult
from ssm_gpo.gpo.search.setting import Effort
from ssm_gpo.gpo.spsa import spsa
from ssm_gpo.gpo.threads import thread_pools
from ssm_gpo.likelihood.space import ParameterSpace

Report = Callable[[int, str, Array, float], None]
# The bounds themselves have no unconstrained value.
_MARGIN = 1e-6
# SPSA keeps further off, since the slope right beside a bound is often huge.
_SPSA_MARGIN = 1e-3
# The check may cost this many filter runs for each parameter, and for each pair of them.
_CHECK_RUNS, _CHECK_RUNS_PER_PAIR = 60, 4
# It may be rougher than a fit, since it never moves the estimate.
_CHECK_TOLERANCE = 1.5


def coordinate_limits(space: ParameterSpace) -> tuple[Array, Array]:
    """The natural bounds of each coordinate; NaN where it is not one element of a parameter."""
    limits = np.full((2, space.size), np.nan)
    for name, pair in space.limits.items():
        limits[:, space.slices[name]] = np.reshape(pair, (2, -1))
    return limits[0], limits[1]


class Box:
    """The coordinates of the paper's methods, and the box that the paper's surrogate covers."""

    def __init__(self, space: ParameterSpace, region: Region) -> None:
        lower, upper = coordinate_limits(space)
        self.bounded = np.isfinite(lower) & np.isfinite(upper)
        self.lower = np.where(self.bounded, lower, region.lower)
        self.upper = np.where(self.bounded, upper, region.upper)
        self.width = self.upper - self.lower

    def from_unconstrained(self, points: Array) -> Array:
        return np.where(self.bounded, self.lower + self.width * expit(points), points)

    def to_unconstrained(self, points: Array) -> Array:
        shares = np.clip((points - self.lower) / self.width, _MARGIN, 1 - _MARGIN)
        return np.where(self.bounded, logit(shares), points)

    def unconstrained_result(self, result: SearchResult) -> SearchResult:
        point, seen = self.to_unconstrained(result.point), result.evaluations
        slopes = np.where(self.bounded, 1 / (self.width * expit(point) * expit(-point)), 1.0)
        frame = slopes[:, None] * result.frame
        # Beside a bound the logit stretches any length without limit.
        frame /= np.where(self.bounded, np.maximum(np.linalg.norm(frame, axis=1), 1), 1)[:, None]
        return replace(
            result,
            point=point,
            frame=frame,
            evaluations=replace(
                seen,
                points=self.to_unconstrained(seen.points),
                estimates=self.to_unconstrained(seen.estimates),
            ),
        )


def run_baseline(
    method: str,
    objective: Objective,
    box: Box,
    start: Array,
    *,
    n_particles: int,
    max_evals: int,
    zeta: float,
    floor: float | None,
    gains: tuple[float | None, float | None],
    rng: np.random.Generator,
    report: Report,
) -> SearchResult:
    """The result of "gpo-paper" or "spsa", in unconstrained coordinates."""
    ledger = Ledger(
        lambda points, effort: objective.totals(box.to_unconstrained(points), effort),
        len(start),
        max_evals,
        lambda count, stage, best, value: report(count, stage, box.to_unconstrained(best), value),
    )
    first = box.from_unconstrained(start)
    with thread_pools().limit(limits=1, user_api="blas"):
        if method == "gpo-paper":
            result = paper_search(
                ledger,
                first,
                lower=box.lower,
                upper=box.upper,
                effort=n_particles,
                zeta=zeta,
                floor=floor,
                rng=rng,
            )
        else:
            result = spsa(
                ledger,
                first,
                lower=np.where(box.bounded, box.lower + _SPSA_MARGIN * box.width, -np.inf),
                upper=np.where(box.bounded, box.upper - _SPSA_MARGIN * box.width, np.inf),
                scale=box.width,
                effort=n_particles,
                rng=rng,
                a=gains[0],
                c=gains[1],
            )
    return box.unconstrained_result(result)


def check_baseline(
    objective: Objective,
    region: Region,
    result: SearchResult,
    effort: Effort,
    rng: np.random.Generator,
) -> SearchResult:
    """A local search from the estimate, which also measures the curvature.

    These methods cannot tell whether they have arrived. SPSA has no surrogate, and the mean of a
    Matérn 3/2 process bends to every noisy value: its curvature understates the errors.
    """
    size, target = len(result.point), objective.target
    if objective.likelihood.is_exact:
        function = target.differentiable(objective.gradient, region, result.point, target.weights)
    else:
        function = target.noisy(objective, region, result.point, effort)
    return search(
        target,
        function,
        region,
        effort,
        random_seed=rng,
        extent="local",
        weights=target.weights,
        start=result.point,
        covariance=result.search_covariance(),
        max_evals=(_CHECK_RUNS + _CHECK_RUNS_PER_PAIR * size) * (size + 1),
        tolerance=_CHECK_TOLERANCE,
    )
