"""What a search returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ssm_gpo.gpo.covariance import SHARED, Covariance
from ssm_gpo.gpo.ledger import Evaluations, Ledger
from ssm_gpo.gpo.surrogate import Array

# As a share of a search's box: a standard error to start from, for a method that measures none.
GUESSED_ERROR = 1 / 20
Status = Literal[
    "converged",
    "unconfirmed",
    "rising",
    "cliff",
    "unbounded",
    "budget",
    "interrupted",
    "no finite value",
]
# A rival is within so many nats, and differs by so many standard errors in some coordinate.
ABOUT_EQUAL, DISTINCT = 1.0, 2.0


@dataclass(frozen=True)
class Rival:
    """Another maximum about as high as the estimate, and the coordinates in which it differs.

    `distance` is between the two fits to the rows, in standard errors. Under a symmetry it is zero.
    """

    point: Array
    height: float
    differs: NDArray[np.bool_]
    distance: float


@dataclass(frozen=True)
class Ridges:
    """The flat directions from an estimate, which `projection` takes out of a step.

    `ends` makes fresh runs. It gives points on both sides along each direction that are as high as
    the estimate, and their shares of a whole step; or None if one cannot be followed either way.
    """

    projection: Array
    ends: Callable[[], tuple[Array, Array] | None]


@dataclass(frozen=True)
class ByUnit:
    """How the coordinates of a panel's units go with the shared ones. Each is a row of each array.

    Attributes
    ----------
    units
        Its unit, or `SHARED`.
    loadings
        Its slopes in the shared coordinates, while every unit stays at its top.
    frames, deviations, errors
        With the shared coordinates held: each unit's frame, and square roots of its covariance and
        of its Monte Carlo error's.
    """

    units: Array
    loadings: Array
    frames: Array
    deviations: Array
    errors: Array


@dataclass(frozen=True)
class SearchResult:
    """The outcome of a search, in its own coordinates.

    Attributes
    ----------
    status
        "unconfirmed" if only one of many climbs got this high, "rising" if there was still
        higher ground when the rounds ran out, "cliff" if the function is -inf right beside it,
        "unbounded" if every climb rose without limit, "budget" if `max_evals` was reached.
    point, height
        The estimate and the surrogate's value there.
    covariance
        Inverse of minus the Hessian, over the directions that have curvature; NaN if the search
        did not get that far. It means nothing for the coordinates in `undetermined`.
    sandwich
        The same about the rows' outer products, which holds under a wrong model too.
    error_covariance
        Monte Carlo error of `point`.
    frame
        Always finite and of full rank: its columns are about one standard error long, or as long
        as is sensible where there is none. `frame @ frame.T` suits a warm start or a proposal.
    edges
        For each coordinate, -1 or 1 if the maximum is at its lower or upper edge, else 0.
    near_edges
        The same if that edge is lower, but within a standard error. The function is then quadratic
        in the exponential of the coordinate, and not in the coordinate.
    undetermined
        The coordinates that are at an edge or move along a flat direction.
    lopsided
        The coordinates in which one side falls far more slowly than the curvature says.
    effort, noise
        The last effort used, and the standard deviation of a value at `point` with it.
    regret, curvature_error
        The height that Monte Carlo error is expected to cost, and the relative error of each
        diagonal entry of `covariance`.
    promise
        How much higher the function is thought to go.
    runaway
        If a climb found that the function has no maximum: -1, 0 or 1 for each coordinate, for the
        direction in which it rises without limit.
    by_unit
        If there is one, the four matrices and the projection of `ridges` are over the shared
        coordinates alone. The methods below are over all.
    """

    status: Status
    point: Array
    height: float
    evaluations: Evaluations
    covariance: Array
    sandwich: Array
    error_covariance: Array
    frame: Array
    edges: NDArray[np.int64]
    near_edges: NDArray[np.int64]
    undetermined: NDArray[np.bool_]
    lopsided: NDArray[np.bool_]
    curvature_error: Array
    effort: int
    noise: float = np.nan
    regret: float = np.nan
    promise: float = 0.0
    rivals: list[Rival] = field(default_factory=list)
    ridges: Ridges | None = None
    runaway: Array | None = None
    by_unit: ByUnit | None = None

    @property
    def structure(self) -> ByUnit:
        """`by_unit`, or its equivalent with every coordinate shared."""
        size = len(self.point)
        return self.by_unit or ByUnit(np.full(size, SHARED), np.eye(size), *np.zeros((3, size, 0)))

    def whole_covariance(self) -> Covariance:
        parts = self.structure
        return Covariance(parts.loadings, self.covariance, parts.deviations, parts.units)

    def whole_error_covariance(self) -> Covariance:
        parts = self.structure
        return Covariance(parts.loadings, self.error_covariance, parts.errors, parts.units)

    def search_covariance(self) -> Covariance:
        """That of the frame, so it is always finite."""
        parts = self.structure
        return Covariance(parts.loadings, self.frame @ self.frame.T, parts.frames, parts.units)

    def axes(self) -> Array:
        """As rows: the frame's axes with the units following, then those of all units at once."""
        parts = self.structure
        return np.hstack([parts.loadings @ self.frame, parts.frames]).T


def bare_result(status: Status, ledger: Ledger, frame: Array, effort: int) -> SearchResult:
    """The running estimate, with nothing known of its errors."""
    size, unknown = len(ledger.estimate), np.full(frame.shape, np.nan)
    return SearchResult(
        status=status,
        point=ledger.estimate,
        height=ledger.height,
        evaluations=ledger.evaluations(),
        covariance=unknown,
        sandwich=unknown,
        error_covariance=unknown,
        frame=frame,
        edges=np.zeros(size, int),
        near_edges=np.zeros(size, int),
        undetermined=np.zeros(size, bool),
        lopsided=np.zeros(size, bool),
        curvature_error=np.full(size, np.nan),
        effort=ledger.rounds[-1].effort if ledger.rounds else effort,
    )
