"""The global stage: climbs from many starts, until enough of them agree on the highest summit."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ssm_gpo.gpo.deterministic.challengers import Challenger, interior, ripple, saddle
from ssm_gpo.gpo.deterministic.climb import TOLERANCE, Summit, climb
from ssm_gpo.gpo.deterministic.curvature import Frame
from ssm_gpo.gpo.deterministic.problem import Evaluation, Problem
from ssm_gpo.gpo.ledger import NoFiniteValue
from ssm_gpo.gpo.region import Region
from ssm_gpo.gpo.surrogate import Array

# How many climbs must reach the top if it is the only summit, and at most. After k, a higher summit
# with half as wide a basin has been missed with a chance of (2/3)^k.
_FEWEST_ARRIVALS, _MOST_ARRIVALS = 6, 16
# Many summits speak of narrow basins, so one more arrival is needed for so many lower ones.
_SUMMITS_PER_ARRIVAL = 2
# If few of so many climbs agree, the search looks for ripples.
_CLIMBS_BEFORE_RIPPLES = 8
# So many climbs are made whatever they cost.
_FEWEST_CLIMBS = 3
# In nats: summits that differ by less are as high as each other.
_SAME_HEIGHT = 0.05
# In nats below the highest: a summit that is worth a climb from inside each of its bounds.
_CONTENDER = 3.0
# Points that are drawn for each start. Too fine a choice would put all in the widest basin.
_DRAWS_PER_START = 3
# While every value is -inf: the factors by which the region grows, and the points that each try
# has for a coordinate.
_WIDENINGS, _RETRY_DRAWS = (1, 1, 2, 1, 4, 1, 8), 12
# In standard errors from one row: the width of the region that the data give.
_DATA_WIDTH = 4.0
# In widths: two regions whose ends differ by less come from the same prior.
_ALIKE = 0.2
# A coordinate is unseen if its standard error is this many times that of another with its prior.
_UNSEEN = 30.0
# As a share of the region's width: a middle that is nearer to zero is taken for zero.
_NEAR_ZERO = 0.05
# How often a climb goes on from higher ground.
MOST_ATTEMPTS = 12


@dataclass(frozen=True)
class Survey:
    """The `summits`, highest first, and whether more than one lucky climb speaks for the first."""

    summits: list[Summit]
    is_confirmed: bool = True


def highest_first(summits: Iterable[Summit]) -> list[Summit]:
    return sorted(summits, key=lambda summit: -summit.height)


def climb_from(problem: Problem, start: Evaluation, known: Sequence[Summit] = ()) -> Summit:
    """A climb that knows nothing of the curvature yet. Its first step is one reach long."""
    reach = problem.reach(start.point)
    length = float(np.linalg.norm(reach * start.gradient))
    frame = Frame.diagonal(problem.layout, reach, 1 / np.sqrt(max(length, 1.0)))
    return climb(problem, start, frame, known)


def challenged(
    problem: Problem,
    summit: Summit,
    challengers: Sequence[Challenger],
    known: Sequence[Summit] = (),
) -> Summit:
    """Climb on for as long as a challenger leads higher."""
    for _ in range(MOST_ATTEMPTS):
        if summit.runaway is not None or summit in known:
            break
        ends = _ends(problem, summit, challengers, known)
        higher = next((end for end in ends if end.height > summit.height + TOLERANCE), None)
        if higher is None:
            break
        summit = higher
    return summit


def _ends(
    problem: Problem, summit: Summit, challengers: Sequence[Challenger], known: Sequence[Summit]
) -> Iterator[Summit]:
    for challenger in challengers:
        for start in map(problem.at, challenger(problem, summit)):
            if start.height > summit.height:
                yield climb(problem, start, summit.frame, known)
            elif start.height > -np.inf:
                yield climb(problem, start, summit.frame, [*known, summit])


def survey(
    problem: Problem, given: Sequence[Array], rng: np.random.Generator, is_spent: Callable[[], bool]
) -> Survey:
    """
    Parameters
    ----------
    problem : one with no units.
    given : points to climb from first.
    rng : draws the other starts.
    is_spent : says when no further climb can be afforded.
    """
    # Each place where a climb has ended, and the summit that the challengers led to from there.
    leads_to: dict[Summit, Summit] = {}
    arrivals: list[Summit] = []
    has_ripples, highest_so_far = False, -np.inf
    for start in _starts(problem, given, arrivals, rng):
        problem.set_stage("climb" if len(arrivals) < _FEWEST_ARRIVALS else "rivals")
        known = [summit for summit in leads_to if summit.runaway is None]
        end = climb_from(problem, start, known)
        if end not in leads_to:
            is_contender = end.height > highest_so_far - _CONTENDER and not is_spent()
            challengers = [saddle, *[interior] * is_contender, *[ripple] * has_ripples]
            last = challenged(problem, end, challengers, known)
            leads_to[end] = leads_to.setdefault(last, last)
        arrivals.append(leads_to[end])

        regular = [summit for summit in arrivals if summit.runaway is None]
        highest_so_far = max((summit.height for summit in regular), default=-np.inf)
        at_top = [summit for summit in regular if summit.height > highest_so_far - _SAME_HEIGHT]
        if _is_settled(arrivals, regular, at_top):
            break
        if len(arrivals) >= _FEWEST_CLIMBS and is_spent():
            break
        # Among ripples, climbs alone would hardly ever agree.
        if len(arrivals) == _CLIMBS_BEFORE_RIPPLES and 0 < len(at_top) < _FEWEST_CLIMBS:
            has_ripples = bool(ripple(problem, at_top[0]))
    summits = highest_first(dict.fromkeys(arrivals))
    return Survey(summits, len(at_top) > 1 or len(regular) == len(at_top))


def _is_settled(arrivals: list[Summit], regular: list[Summit], at_top: list[Summit]) -> bool:
    """Whether enough climbs have reached the highest summit, or found that there is no maximum."""
    n_lower = len(set(regular) - set(at_top))
    needed = min(_FEWEST_ARRIVALS + n_lower / _SUMMITS_PER_ARRIVAL, _MOST_ARRIVALS)
    n_runaways = len(arrivals) - len(regular)
    return len(at_top) >= needed or n_runaways >= max(_FEWEST_ARRIVALS, len(regular))


def _starts(
    problem: Problem, given: Sequence[Array], summits: list[Summit], rng: np.random.Generator
) -> Iterator[Evaluation]:
    """`summits` grows meanwhile. The first of them tells where the data put the parameters."""
    region = problem.region
    # Regimes that start alike make the first summit a fit of all the data by each of them.
    middle = np.where(np.abs(region.middle) < _NEAR_ZERO * region.width, 0.0, region.middle)
    problem.set_stage("global")
    first = problem.evaluate(np.array([*given, middle]))
    yield from map(first.row, np.flatnonzero(first.height > -np.inf).tolist())
    if not summits:
        yield from _first_possible(problem, rng)
    while True:
        regular = [summit for summit in summits if summit.runaway is None]
        by_data = _region_by_data(problem, regular[0]) if regular else region
        problem.set_stage("global")
        count = _FEWEST_ARRIVALS // 2
        designs = [x.design(_DRAWS_PER_START * count, rng) for x in (by_data, region)]
        found = [x for design in designs for x in _highest(problem, design, count)]
        yield from found or _first_possible(problem, rng, summits[0].top)


def _highest(problem: Problem, points: Array, count: int) -> list[Evaluation]:
    found = problem.evaluate(points)
    order = np.argsort(-found.height, kind="stable")[:count]
    return [found.row(i) for i in order.tolist() if found.height[i] > -np.inf]


def _first_possible(
    problem: Problem, rng: np.random.Generator, otherwise: Evaluation | None = None
) -> list[Evaluation]:
    region = problem.region
    for widening in _WIDENINGS:
        design = region.design(_RETRY_DRAWS * (len(region.lower) + 1), rng)
        points = region.middle + widening * (design - region.middle)
        if found := _highest(problem, points, _FEWEST_CLIMBS):
            return found
    if otherwise is None:
        raise NoFiniteValue
    return [otherwise]


def _region_by_data(problem: Problem, summit: Summit) -> Region:
    """A region that needs no prior of the right size. Every other start is drawn from it.

    It is that of a prior about the summit with the information of one row (Kass and Wasserman
    1995). A log or a logit keeps its own region, unless the summit is well outside that.
    """
    region, weights = problem.region, problem.weights
    has_curvature = np.abs(summit.frame.spectra[0].diagonal(summit.frame.scales)[0]) > 1 / 2
    scales = np.where(has_curvature, summit.frame.scales, np.inf)
    stand_ins = _stand_ins(region, scales)
    point, scales = summit.point[stand_ins], scales[stand_ins]
    n_rows = len(summit.top.terms) if weights is None else weights.sum()
    is_known = np.isfinite(scales)
    keeps_middle = region.warped & (np.abs(point - region.middle) < region.width)
    middle = np.where(is_known & ~keeps_middle, point, region.middle)
    width = np.where(
        is_known & ~region.warped, _DATA_WIDTH * scales * np.sqrt(n_rows), region.width
    )
    return replace(region, lower=middle - width / 2, upper=middle + width / 2)


def _stand_ins(region: Region, scales: Array) -> Array:
    """For each coordinate, the one that tells where it belongs. That is mostly itself.

    The data say nothing of a regime that explains no row. But the other regimes have its prior.
    """
    ends = np.array([region.lower, region.upper])
    is_alike = np.all(np.abs(ends[..., None] - ends[:, None]) < _ALIKE * region.width, axis=0)
    is_alike &= region.warped[:, None] == region.warped
    sharpest = np.where(is_alike, scales, np.inf).argmin(axis=1)
    is_borrowed = is_alike[np.arange(len(scales)), sharpest] & (scales > _UNSEEN * scales[sharpest])
    return np.where(is_borrowed, sharpest, np.arange(len(scales)))
