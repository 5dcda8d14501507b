"""Integrate out each unit's own coordinates, by adaptive Gauss-Hermite quadrature.

The nodes lie about each unit's mode, on the scale of its curvature there (Liu and Pierce 1994).
So a normal shape is exact, and a skewed one needs few nodes. The sum is linear in the likelihood,
so an unbiased estimate of that stays unbiased.
"""

import functools
import itertools
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import logsumexp

from ssm_gpo.gpo.ledger import Objective
from ssm_gpo.gpo.region import Region
from ssm_gpo.gpo.search.setting import Effort
from ssm_gpo.gpo.surrogate import Array, Flags
from ssm_gpo.gpo.units.ascent import Ascent
from ssm_gpo.gpo.units.layout import Layout

# For each number of coordinates, the nodes along one: at first, and as the rule is made finer.
ORDERS = {1: (9, 21, 45, 91), 2: (5, 9, 17, 29), 3: (5, 7, 11), 4: (3, 5, 7), 5: (3, 5)}
# The search for the modes: its tolerance in nats, and its rounds.
_PRECISE, _MAX_ROUNDS = 0.05, 6
# The modes only place the nodes, so they are found with this share of the effort.
_MODE_EFFORT = 0.25
# In a frame at its longest: a curvature that rounding may give to a flat function.
_LEAST_CURVATURE = 1e-4
# Floats in the points of one call, which bounds the memory.
_BATCH_FLOATS = 2**18


class Nodes(NamedTuple):
    """Over nodes and cases: whole points, and each unit's log weight. `rest` is no unit's terms."""

    points: Array
    log_weights: Array
    rest: Array

    def terms(self) -> Array:
        """For each case: the log of each unit's integral, and then the rest."""
        return np.hstack([logsumexp(self.log_weights, axis=0), self.rest])


class Integral(ABC):
    """As an objective of the other coordinates. It has a term for each unit, and then the rest.

    Each call starts from the modes at the highest point so far.
    """

    def __init__(self, objective: Objective, region: Region, layout: Layout, start: Array) -> None:
        self._objective, self.layout = objective, layout
        self._region, self._height = region.spanning(layout.own), -np.inf
        self._modes, self.level = start[layout.own], 0
        self._frames: Array | None = None

    @property
    def modes(self) -> tuple[Array, Array]:
        """With their frames, at the highest point so far."""
        unknown = np.tile(self._region.vague_frame, (len(self._modes), 1, 1))
        return self._modes, unknown if self._frames is None else self._frames

    @property
    def n_nodes(self) -> int:
        return len(self._rule()[0])

    @property
    def can_be_finer(self) -> bool:
        return self.level + 1 < len(ORDERS[self.layout.own.shape[1]])

    def use_nodes(self, count: int) -> None:
        while self.n_nodes < count and self.can_be_finer:
            self.level += 1

    def __call__(self, points: Array, effort: int) -> Array:
        size = max(_BATCH_FLOATS // (self.n_nodes * len(self.layout.owners)), 1)
        parts = (self.nodes(points[i : i + size], effort) for i in range(0, len(points), size))
        return np.vstack([nodes.terms() for nodes in parts])

    @abstractmethod
    def _find_modes(self, points: Array, effort: int) -> tuple[Array, Array, Array]:
        """Over points and units: modes, frames of one deviation, and frames to search on with."""

    def nodes(self, points: Array, effort: int) -> Nodes:
        layout, (places, log_weights) = self.layout, self._rule()
        modes, frames, search_frames = self._find_modes(points, effort)
        whole = layout.points(points, modes + np.einsum("cuij,nj->ncui", frames, places))
        terms = self._terms(whole, effort)
        log_weights = (
            layout.by_unit(terms) + log_weights[:, None, None] + np.linalg.slogdet(frames)[1]
        )
        rest = terms[len(places) // 2][:, layout.owners < 0]
        heights = np.nan_to_num(logsumexp(log_weights, axis=0).sum(-1) + rest.sum(-1), nan=-np.inf)
        if heights[best := heights.argmax()] > self._height:
            self._height, self._modes, self._frames = (
                heights[best],
                modes[best],
                search_frames[best],
            )
        return Nodes(whole, log_weights, rest)

    def _terms(self, points: Array, effort: int) -> Array:
        terms = self._objective(points.reshape(-1, points.shape[-1]), effort)
        return terms.reshape(*points.shape[:-1], -1)

    def _rule(self) -> tuple[Array, Array]:
        size = self.layout.own.shape[1]
        return _product_rule(ORDERS[size][self.level], size)


class NoisyIntegral(Integral):
    """It finds the modes from noisy values, at an effort within `limits`."""

    def __init__(
        self, objective: Objective, region: Region, layout: Layout, start: Array, limits: Effort
    ) -> None:
        super().__init__(objective, region, layout, start)
        self._limits = limits

    def _find_modes(self, points: Array, effort: int) -> tuple[Array, Array, Array]:
        layout, rough = self.layout, self._limits.scaled(effort, _MODE_EFFORT)

        def evaluate(own: Array, chosen: Flags) -> Array:
            return layout.by_unit(self._terms(layout.points(points[chosen], own), rough))

        starts = np.broadcast_to(self._modes, (len(points), *self._modes.shape))
        units = Ascent(self._region, starts, self._frames)
        units.run(evaluate, _PRECISE, _MAX_ROUNDS)
        return units.next_points, conditional_frames(units), units.frames


def conditional_frames(units: Ascent) -> Array:
    """One standard deviation long, even where that is longer than a design may be."""
    is_sure = units.curvatures > 2 * units.curvature_errors + _LEAST_CURVATURE
    return units.frames / np.sqrt(np.where(is_sure, units.curvatures, 1.0))[..., None, :]


@functools.cache
def _product_rule(order: int, size: int) -> tuple[Array, Array]:
    """Nodes, and the logs of weights that are for a plain integral, with no normal density."""
    places, weights = hermegauss(order)
    indices = np.array(list(itertools.product(range(order), repeat=size)))
    return places[indices], (np.log(weights) + places**2 / 2)[indices].sum(axis=1)
