"""From a summit to the result of a search: the exact top, its covariance, and its ridges."""

from dataclasses import replace

import numpy as np

from ssm_gpo.gpo.covariance import SHARED
from ssm_gpo.gpo.deterministic.climb import ROUNDING, TOLERANCE, Summit, ascend, promise
from ssm_gpo.gpo.deterministic.curvature import (
    CENTRAL,
    SECANT,
    Frame,
    Information,
    eliminate_units,
    measure,
)
from ssm_gpo.gpo.deterministic.errors import Errors, errors_of, ridge_steps
from ssm_gpo.gpo.deterministic.problem import Evaluation, Problem, blocks
from ssm_gpo.gpo.geometry import projection_across
from ssm_gpo.gpo.result import ByUnit, Ridges, SearchResult, Status
from ssm_gpo.gpo.surrogate import Array

# In nats: the promise that is aimed for, and one that needs no further run. Beside the crest of a
# ridge that bends there is a false curvature, which is as large as the slope.
_EXACT, _EXACT_ENOUGH, _MOST_RUNS = 1e-12, 1e-9, 6
# In nats: a summit from which those runs gain more was only a shoulder.
NO_TOP = 0.5
# In the change of a slope over the step: a jump that shows a kink.
_KINK = 0.3
# In nats: a promise that no kink explains.
_RISING = 0.5
# The shares of a step along a ridge that are tried in turn; and in nats, how much lower it may end.
_SHARES, _ON_THE_RIDGE = 4.0 ** -np.arange(5), 0.1
# A unit's coordinate is undetermined if a flat direction moves it by this share as much as it
# moves a shared one, each in its own scale.
_CARRIED = 0.005


def polished(problem: Problem, summit: Summit) -> tuple[Summit, Information]:
    """Climb to the last digits, and measure the curvature there by central differences."""
    here, frame = summit.top, summit.frame
    for _ in range(_MOST_RUNS):
        before, here = here, ascend(problem, here, frame, _EXACT)
        information = measure(problem, here, frame.scales, CENTRAL)
        frame = Frame.of(problem, information)
        if here.height > summit.height + NO_TOP:
            return Summit(here, frame), information
        if promise(frame, here) < _EXACT_ENOUGH or here.height - before.height < ROUNDING:
            break
    # The top may be on a kink, or on a level piece between two.
    is_kinked = information.jump > _KINK or promise(frame, here) > TOLERANCE
    is_straight = np.diag(information.shared) == 0
    if (is_kinked or is_straight.any()) and not information.is_blocked:
        secant = measure(problem, here, frame.scales, SECANT)
        if is_kinked or np.any(np.diag(secant.shared)[is_straight] > 0):
            information, frame = secant, Frame.of(problem, secant)
    return Summit(here, frame), information


def described(
    problem: Problem, summit: Summit, information: Information, bare: SearchResult
) -> tuple[SearchResult, list[Array]]:
    """`bare` with the errors at this summit; and any higher points that were seen on the way."""
    layout, top, scales = problem.layout, summit.top, information.scales
    own_block = blocks(problem)[1]
    own = errors_of(own_block, top, information.own, scales)
    following, profiled = eliminate_units(information, own.root)
    shared_block = blocks(problem, following)[0]
    shared = errors_of(shared_block, top, profiled, scales)
    higher = [*shared.higher, *own.higher]

    def joined(of_shared: Array, of_units: Array) -> Array:
        return layout.points(of_shared[0], of_units).astype(of_shared.dtype)

    (root,), left = shared.root, promise(summit.frame, top)
    covariance = root @ root.T
    weights = 1.0 if problem.weights is None else problem.weights
    influences = covariance @ information.scores
    status: Status = "cliff" if information.is_blocked else "converged"
    result = replace(
        bare,
        status="rising" if status == "converged" and left > _RISING * layout.size else status,
        covariance=covariance,
        sandwich=(influences * weights) @ influences.T,
        error_covariance=np.zeros(covariance.shape),
        frame=shared.axes[0],
        edges=joined(shared.edges, own.edges),
        near_edges=joined(shared.near_edges, own.near_edges),
        undetermined=joined(
            shared.undetermined, own.undetermined | _carried(problem, shared, following, scales)
        ),
        lopsided=joined(shared.lopsided, own.lopsided),
        curvature_error=np.zeros(layout.size),
        regret=0.0,
        promise=left,
    )
    if layout.own.size:
        result = replace(result, by_unit=by_unit(problem, following, own.axes, own.root))
    # Ridges are over the shared coordinates, so they would lack a flat direction within a unit.
    if not (own.undetermined & (own.edges == 0)).any():
        frame = Frame(layout, scales, root, own.root, following)
        result = replace(result, ridges=_ridges(problem, top, shared, frame))
    return result, higher


def by_unit(problem: Problem, following: Array, axes: Array, root: Array) -> ByUnit:
    layout, n_shared = problem.layout, len(problem.layout.others)

    def stacked(of_shared: Array, of_units: Array) -> Array:
        rows = np.empty((layout.size, of_units.shape[-1]))
        rows[layout.others], rows[layout.own] = of_shared, of_units
        return rows

    units = layout.points(np.full(n_shared, SHARED), np.arange(len(layout.own))[:, None])
    nothing = np.zeros((n_shared, axes.shape[-1]))
    return ByUnit(
        units=units.astype(int),
        loadings=stacked(np.eye(n_shared), following),
        frames=stacked(nothing, axes),
        deviations=stacked(nothing, root),
        errors=stacked(nothing, np.zeros(axes.shape)),
    )


def _carried(problem: Problem, shared: Errors, following: Array, scales: Array) -> Array:
    """The units' coordinates that move along a flat direction of the shared ones."""
    layout, (flat,) = problem.layout, shared.flat
    lengths = np.linalg.norm(flat / scales[layout.others, None], axis=0)
    moves = np.abs(following @ (flat * (shared.edges[0] == 0)[:, None])) / scales[layout.own, None]
    return np.any(moves * np.sqrt(len(moves)) > _CARRIED * lengths, axis=-1)


def _ridges(problem: Problem, top: Evaluation, shared: Errors, firm: Frame) -> Ridges | None:
    """`firm` has the axes that have curvature."""
    layout, (flat,), (level,) = problem.layout, shared.flat, shared.level
    reach = ridge_steps(problem, top.point, firm.scales)[layout.others]
    off_edges = flat * (shared.edges[0] == 0)[:, None]
    lines = np.hstack([off_edges, (firm.shared @ firm.shared.T)[:, level]])
    lengths = np.max(np.abs(lines) / reach[:, None], axis=0, initial=0.0)
    # What is left of an edge's own direction is rounding.
    is_ridge = lengths > np.append(np.full(len(flat), ROUNDING), np.zeros(level.sum()))
    if not is_ridge.any():
        return None
    directions = lines[:, is_ridge] / lengths[is_ridge]
    projection = projection_across(directions, reach)
    across = replace(firm, shared=projection @ shared.axes[0] * firm.shared.any(axis=0))
    unrecorded = replace(problem, ledger=None)
    block = blocks(unrecorded, firm.following)[0]

    def end(direction: Array) -> tuple[Array, float] | None:
        for share in _SHARES:
            here = unrecorded.at(block.moved(top.point, share * direction[None]))
            if here.height > -np.inf:
                here = ascend(unrecorded, here, across, _EXACT_ENOUGH)
                if here.height > top.height - _ON_THE_RIDGE:
                    return here.point, share
        return None

    def ends() -> tuple[Array, Array] | None:
        pairs = [[x for x in (end(line), end(-line)) if x] for line in directions.T]
        if not all(pairs):
            return None
        points, shares = zip(*(found for pair in pairs for found in pair), strict=True)
        return np.array(points), np.array(shares)

    return Ridges(projection, ends)
