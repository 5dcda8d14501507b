"""Maximise a function that has a gradient: choose starts, climb, measure the top, challenge it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import numpy as np

from ssm_gpo.gpo.deterministic.challengers import AS_HIGH, Challenger, plateau, ripple, saddle
from ssm_gpo.gpo.deterministic.climb import Summit, climb
from ssm_gpo.gpo.deterministic.curvature import Frame
from ssm_gpo.gpo.deterministic.panel import climb_by_newton, survey_by_unit
from ssm_gpo.gpo.deterministic.problem import Differentiable, Problem
from ssm_gpo.gpo.deterministic.rivals import rivals_of
from ssm_gpo.gpo.deterministic.starts import (
    MOST_ATTEMPTS,
    Survey,
    challenged,
    climb_from,
    highest_first,
    survey,
)
from ssm_gpo.gpo.deterministic.top import NO_TOP, by_unit, described, polished
from ssm_gpo.gpo.ledger import BudgetSpent, Inherited, Ledger, NoFiniteValue
from ssm_gpo.gpo.region import Region
from ssm_gpo.gpo.result import SearchResult, Status, bare_result
from ssm_gpo.gpo.surrogate import Array
from ssm_gpo.gpo.threads import quiet_numerics
from ssm_gpo.gpo.units.layout import Layout

# The Hessian and the record of the search both grow as the square of this.
MAX_DIMENSIONS = 1000
# "global" climbs from many starts, and "local" from one. "warm" is from near a top, with no errors.
Extent = Literal["global", "local", "warm"]
_CHALLENGERS: dict[Extent, list[Challenger]] = {
    "global": [saddle, plateau, ripple],
    "local": [saddle, plateau],
    "warm": [saddle, plateau],
}
# Beside the further starts: a cap that a search on a reasonable function stays well under, by
# powers of the dimension.
_MAX_EVALS = np.polynomial.Polynomial([10_000, 500])
# The share of `max_evals` after which no further climb starts.
_STARTS_SHARE = 2 / 3


def maximise(
    function: Differentiable,
    region: Region,
    *,
    random_seed: int | np.random.Generator,
    extent: Extent = "global",
    start: Array | None = None,
    layout: Layout | None = None,
    weights: Array | None = None,
    inherited: Inherited | None = None,
    affordable: float = 20_000,
    max_evals: int | None = None,
    report: Callable[[int, str, Array, float], None] | None = None,
) -> SearchResult:
    """Find the maximum of a log-likelihood that has no noise, and its curvature.

    The result depends only on the seed and on the values that `function` returns.

    Parameters
    ----------
    function
        `function(points)` gives the terms of each point's log-likelihood, and their total's slopes.
    region
        Where to start looking.
    random_seed
        Seeds the starts.
    extent
        See `Extent`. If the one start of a search is impossible, it looks for others.
    start
        The first point. By default it is the middle of the region.
    layout
        The coordinates that each belong to one unit of a panel.
    weights
        For each term, how many identical rows it stands for. By default, one.
    inherited
        An earlier search's evaluations. They count as this one's, which climbs from their best.
    affordable
        The number of evaluations after which no further climb starts.
    max_evals
        Cap on the number of points evaluated.
    report
        Gets the number of evaluations, the stage, the estimate and its height after each round.
    """
    layout = layout or Layout.without_units(len(region.lower))
    n_dims, n_inherited = len(layout.others) + layout.own.shape[1], 0
    given = [] if start is None else [start]
    if inherited:
        n_inherited = len(inherited.values)
        given.insert(0, inherited.points[inherited.values.argmax()])
    cap = max_evals or int(_MAX_EVALS(n_dims) + 2 * affordable) + n_inherited
    ledger = Ledger(lambda points, _: function(points)[0], layout.size, cap, report)
    ledger.inherit(inherited)
    problem = Problem(function, region, layout, weights, ledger)

    def is_spent() -> bool:
        return ledger.count - n_inherited > affordable or ledger.count > _STARTS_SHARE * cap

    status: Status
    with quiet_numerics(), np.errstate(divide="ignore", under="ignore"):
        try:
            found = _survey(problem, given, extent, np.random.default_rng(random_seed), is_spent)
            return _examined(problem, ledger, found, extent)
        except BudgetSpent:
            status = "budget"
        except KeyboardInterrupt:
            status = "interrupted"
        except NoFiniteValue:
            status = "no finite value"
    return _without_errors(problem, ledger, status)


def _survey(
    problem: Problem,
    given: list[Array],
    extent: Extent,
    rng: np.random.Generator,
    is_spent: Callable[[], bool],
) -> Survey:
    has_units = bool(problem.layout.own.size)
    if extent != "global":
        problem.set_stage("climb")
        start = problem.at(given[0] if given else problem.region.middle)
        if start.height > -np.inf:
            one_climb = climb_by_newton if has_units or extent == "warm" else climb_from
            return Survey([one_climb(problem, start)])
    return (survey_by_unit if has_units else survey)(problem, given, rng, is_spent)


def _examined(problem: Problem, ledger: Ledger, found: Survey, extent: Extent) -> SearchResult:
    """Challenge and measure the highest summit, until nothing higher turns up."""
    summits = found.summits
    for attempts_left in reversed(range(MOST_ATTEMPTS)):
        regular = [summit for summit in summits if summit.runaway is None]
        if not regular:
            result = _without_errors(problem, ledger, "unbounded", summits[0])
            return replace(result, runaway=summits[0].runaway)
        others = [summit for summit in summits if summit is not regular[0]]
        problem.set_stage("probe")
        rough = challenged(problem, regular[0], _CHALLENGERS[extent])
        if rough.runaway is not None:
            rough, others = regular[0], [rough, *others]
        if extent == "warm":
            return _without_errors(problem, ledger, "converged", rough)

        problem.set_stage("refine")
        best, information = polished(problem, rough)
        if best.height > rough.height + NO_TOP and attempts_left:
            summits = highest_first([climb(problem, best.top, best.frame), *others])
            continue

        problem.set_stage("probe")
        bare = _without_errors(problem, ledger, "converged", best)
        result, higher = described(problem, best, information, bare)
        if extent == "global":
            result = replace(result, rivals=rivals_of(problem, best, result, regular[1:]))
            higher += [x.point for x in result.rivals if x.height > best.height + AS_HIGH]
        ends = [climb(problem, problem.at(point), best.frame) for point in higher]
        summits = highest_first([*ends, best, *others])
        has_higher_summit = any(end.runaway is None for end in ends)
        if not has_higher_summit:
            break
    else:
        result = replace(result, status="rising", promise=summits[0].height - best.height)
    if result.status == "converged" and not found.is_confirmed:
        result = replace(result, status="unconfirmed")
    ledger.believe(best.point, best.height)
    # Every mixture of scales has a spike at each row. One counts only if it got above the estimate.
    return replace(result, evaluations=ledger.evaluations(), runaway=summits[0].runaway)


def _without_errors(
    problem: Problem, ledger: Ledger, status: Status, summit: Summit | None = None
) -> SearchResult:
    """The summit or else the highest point so far, with nothing known of its errors."""
    layout = problem.layout
    frame = Frame.diagonal(layout, problem.region.vague_errors)
    result = replace(bare_result(status, ledger, frame.shared, 1), noise=0.0)
    if summit:
        result = replace(result, point=summit.point, height=summit.height)
    if layout.own.size:
        unknown = np.full(frame.own.shape, np.nan)
        result = replace(result, by_unit=by_unit(problem, frame.following, frame.own, unknown))
    return result
