"""The global stage for a panel, whose units are too many for their starts ever to agree."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ssm_gpo.gpo.deterministic.challengers import AS_HIGH
from ssm_gpo.gpo.deterministic.climb import TOLERANCE, Summit, climb
from ssm_gpo.gpo.deterministic.curvature import FORWARD, Frame, measure
from ssm_gpo.gpo.deterministic.problem import Evaluation, Problem
from ssm_gpo.gpo.deterministic.starts import Survey, challenged, highest_first, survey
from ssm_gpo.gpo.ledger import NoFiniteValue
from ssm_gpo.gpo.surrogate import Array
from ssm_gpo.gpo.units.layout import Layout

# The units are set free from so many of the pooled summits.
_POOLED_SUMMITS = 3
# Points over the region that every unit is tried at, for each of its coordinates.
_TRIES = 8


def survey_by_unit(
    problem: Problem, given: list[Array], rng: np.random.Generator, is_spent: Callable[[], bool]
) -> Survey:
    """As `survey`: first with all units moving as one, and then with each on its own."""
    base = given[-1] if given else problem.region.middle
    try:
        starts = _pooled_tops(problem, base, rng, is_spent)
    except NoFiniteValue:
        # No one value may suit all units, as with the sizes of populations.
        starts = [_best_tries(problem, base, rng)]
    problem.set_stage("units")
    starts_at = [x for x in map(problem.at, [*given, *starts]) if x.height > -np.inf]
    if not starts_at:
        raise NoFiniteValue
    summits = highest_first(climb_by_newton(problem, x) for x in starts_at)

    def other_tops(problem: Problem, summit: Summit) -> list[Array]:
        return _other_tops(problem, summit, rng)

    return Survey([challenged(problem, summits[0], [other_tops]), *summits[1:]])


def climb_by_newton(problem: Problem, start: Evaluation) -> Summit:
    """With the Hessian from the first step on. That pays near a top, and in a panel."""
    information = measure(problem, start, problem.reach(start.point), FORWARD)
    return climb(problem, start, Frame.of(problem, information))


def _pooled_tops(
    problem: Problem, base: Array, rng: np.random.Generator, is_spent: Callable[[], bool]
) -> list[Array]:
    """With all units as far from their values in `base` as each other."""
    layout, n_shared = problem.layout, len(problem.layout.others)
    offsets = base[layout.own] - base[layout.own].mean(axis=0)

    def whole(points: Array) -> Array:
        return layout.points(points[..., :n_shared], points[..., None, n_shared:] + offsets)

    def pooled(points: Array) -> tuple[Array, Array]:
        found = problem.evaluate(whole(points))
        of_units = found.gradient[:, layout.own].sum(axis=1)
        return found.terms, np.hstack([found.gradient[:, layout.others], of_units])

    region = problem.region.pooled(layout.others, layout.own)
    problem.set_stage("pooled")
    small = Problem(pooled, region, Layout.without_units(len(region.lower)), problem.weights, None)
    summits = survey(small, [], rng, is_spent).summits
    return [whole(summit.point) for summit in summits[:_POOLED_SUMMITS]]


def _best_tries(problem: Problem, point: Array, rng: np.random.Generator) -> Array:
    """With the shared coordinates held, every unit takes the best point of a design."""
    layout = problem.layout
    tries = problem.region.spanning(layout.own).design(_TRIES * layout.own.shape[1], rng)
    points = layout.points(point[layout.others], tries[:, None].repeat(len(layout.own), axis=1))
    best = layout.by_unit(problem.evaluate(points).terms).argmax(axis=0)
    return layout.points(point[layout.others], tries[best])


def _other_tops(problem: Problem, summit: Summit, rng: np.random.Generator) -> list[Array]:
    """Every unit climbs from a second start, and keeps the higher of its two ends."""
    layout = problem.layout
    own = Layout(
        layout.own.size, np.arange(layout.own.size).reshape(layout.own.shape), layout.owners
    )

    def units_alone(points: Array) -> tuple[Array, Array]:
        whole = layout.points(summit.point[layout.others], points[:, own.own])
        found = problem.evaluate(whole)
        return found.terms, found.gradient[:, layout.own.ravel()]

    region = problem.region.part(layout.own.ravel())
    held = replace(problem, function=units_alone, region=region, layout=own, ledger=None)
    start = held.at(_best_tries(problem, summit.point, rng)[layout.own.ravel()])
    if start.height == -np.inf:
        return []
    other = climb_by_newton(held, start)
    gains = layout.by_unit(other.top.terms) - layout.by_unit(summit.top.terms)
    is_higher = gains > TOLERANCE + AS_HIGH
    best = np.where(is_higher[:, None], other.point[own.own], summit.point[layout.own])
    return [layout.points(summit.point[layout.others], best)] if is_higher.any() else []
