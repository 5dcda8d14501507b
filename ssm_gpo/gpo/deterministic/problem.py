"""A function with its gradient, and the blocks of coordinates that a search examines together."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ssm_gpo.gpo.ledger import BudgetSpent, Ledger
from ssm_gpo.gpo.region import Region
from ssm_gpo.gpo.surrogate import Array, Flags
from ssm_gpo.gpo.units.layout import Layout
from ssm_gpo.gpo.weights import weighted

Differentiable = Callable[[Array], tuple[Array, Array]]
"""For each point: the terms of the log-likelihood, and the gradient of their weighted sum."""

# A larger value or slope counts as impossible, since its square would overflow.
_LARGEST = 1e150
# For a slope that the function gives as NaN: the step of a difference, as a share of the point.
_STEP = 1e-6


class Evaluation(NamedTuple):
    """At one point, or at several along a leading axis."""

    point: Array
    height: Any
    terms: Array
    gradient: Array

    def row(self, index: int) -> "Evaluation":
        return Evaluation(*(field[index] for field in self))


@dataclass(frozen=True)
class Problem:
    """
    Attributes
    ----------
    function
    region : where to start looking.
    layout : the coordinates of a panel's units. It has no units if all coordinates are shared.
    weights : how many times each term counts. None counts each once.
    ledger : takes every evaluation. With None, they are neither recorded nor limited.
    """

    function: Differentiable
    region: Region
    layout: Layout
    weights: Array | None
    ledger: Ledger | None

    def at(self, point: Array) -> Evaluation:
        return self.evaluate(point[None]).row(0)

    def evaluate(self, points: Array) -> Evaluation:
        """Where the function is not finite, the height is -inf and the gradient is zero."""
        found = self._recorded(points)
        is_possible = found.height > -np.inf
        gradients = np.where(is_possible[:, None], found.gradient, 0.0)
        for row, coordinate in zip(*np.nonzero(~(np.abs(gradients) < _LARGEST)), strict=True):
            gradients[row, coordinate] = self._difference(points[row], coordinate)
        return found._replace(gradient=gradients)

    def _recorded(self, points: Array) -> Evaluation:
        allowed = points[: self.ledger.room] if self.ledger else points
        if not len(allowed):
            raise BudgetSpent
        terms, gradients = self.function(allowed)
        heights = weighted(terms, self.weights).sum(axis=1)
        heights = np.where(np.abs(heights) < _LARGEST, heights, -np.inf)
        if self.ledger:
            self.ledger.enter(allowed, heights, effort=1)
        if len(allowed) < len(points):
            raise BudgetSpent
        return Evaluation(points, heights, terms, gradients)

    def _difference(self, point: Array, coordinate: int) -> float:
        """The chain rule gives NaN at a point such as the zero of a square root."""
        step = _STEP * (1 + abs(point[coordinate]))
        pair = np.tile(point, (2, 1))
        pair[:, coordinate] += [step, -step]
        above, below = self._recorded(pair).height
        slope = (above - below) / (2 * step)
        return slope if abs(slope) < _LARGEST else 0.0

    def reach(self, point: Array) -> Array:
        """For each coordinate, a long step that says nothing of the curvature."""
        return self.region.reach(point, self.region.width)

    def set_stage(self, stage: str) -> None:
        if self.ledger:
            self.ledger.stage = stage


@dataclass(frozen=True)
class Block:
    """Small problems that one evaluation serves together. Arrays are over cases and coordinates.

    The shared coordinates are a block with one case. The units' own coordinates are a block with a
    case for each unit, since each moves its own terms alone.

    Attributes
    ----------
    problem
    coordinates : their positions in a point.
    following : for the shared block, the slopes of the units' tops in it. None for the units.
    """

    problem: Problem
    coordinates: Array
    following: Array | None

    @property
    def warped(self) -> Flags:
        return self.problem.region.warped[self.coordinates]

    def moved(self, point: Array, offsets: Array) -> Array:
        """Whole points. `offsets` may have leading axes."""
        points = np.tile(point, (*offsets.shape[:-2], 1))
        points[..., self.coordinates] += offsets
        if self.following is not None:
            own = np.einsum("uij,...j->...ui", self.following, offsets[..., 0, :])
            points[..., self.problem.layout.own] += own
        return points

    def gains(self, centre: Evaluation, offsets: Array) -> tuple[Array, Array]:
        """For offsets with one leading axis: how much higher each case is, and its gradient."""
        found, layout = (
            self.problem.evaluate(self.moved(centre.point, offsets)),
            self.problem.layout,
        )
        slopes = found.gradient[:, self.coordinates]
        if self.following is None:
            return layout.by_unit(found.terms) - layout.by_unit(centre.terms), slopes
        through_units = np.einsum("uij,nui->nj", self.following, found.gradient[:, layout.own])
        return (found.height - centre.height)[:, None], slopes + through_units[:, None]

    def along(self, index: int, distances: Array) -> Array:
        """Offsets in the coordinate `index` alone. The last axis of `distances` is over cases."""
        offsets = np.zeros((*distances.shape, self.coordinates.shape[1]))
        offsets[..., index] = distances
        return offsets


def blocks(problem: Problem, following: Array | None = None) -> list[Block]:
    """The shared block and that of the units. By default the units stay as the first moves."""
    layout = problem.layout
    if following is None:
        following = np.zeros((*layout.own.shape, len(layout.others)))
    return [Block(problem, layout.others[None], following), Block(problem, layout.own, None)]
