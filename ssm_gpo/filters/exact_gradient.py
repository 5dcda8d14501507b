"""The gradient of an exact filter, at one point after another.

The filter runs forwards and keeps a tape. Its reverse pass gives the cotangents of its tables, and
the tables' own reverse pass takes those to the parameters. A series that is too long for that keeps
only its state before each stretch of steps, and takes the stretch again on the way back.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.graph import Node
from ssm_gpo.compiler.ir.grid_reverse import Slots
from ssm_gpo.compiler.program import Program, Values
from ssm_gpo.filters.exact import (
    CHUNK_FLOATS,
    Counted,
    Steps,
    add_by_row,
    until_failure,
)
from ssm_gpo.filters.reverse_tables import BoundChunk, Derivation, Units
from ssm_gpo.filters.stacks import Stack, stacks_of

# Floats on the tape of one stretch. The C library reuses a block of this size, and gives a much
# larger one back to the system each time.
_TAPE_FLOATS = 2**20
# The first chunks of a series keep their tapes and their tables, up to so many floats. On the
# way to a table, about so many arrays of its size are needed again.
_KEPT_FLOATS, _KEPT_ARRAYS = 2**22, 8
# What follows from the data alone is kept between calls while the largest table has so many floats.
_KEPT_DATA_FLOATS = 2**21


class Room(NamedTuple):
    """For the steps of a chunk from `first_step` on, as many as would fit in `n_floats` of tape."""

    first_step: int
    n_floats: int
    is_taped: bool


class Reversible(Protocol):
    """A filter's recursion over some units side by side. `tables` are in the filter's order."""

    # For one unit: the floats of its state, and the most and least that a step leaves on the tape.
    state_floats: int
    most_floats: int
    least_floats: int

    def start(self, n_units: int, tables: Sequence[Array]) -> Any:
        """The state before the first step. It has a method `copy`."""

    def advance(
        self, state: Any, steps: Steps, tables: Sequence[Array], room: Room
    ) -> tuple[int, Any]:
        """Take the steps that there is room for. It returns where it stopped, and their tape."""

    def last_adjoint(self, weights: Array) -> Any:
        """The derivatives by the state after the last step, where each unit has its weight."""

    def reverse(self, adjoint: Any, tape: Any, counted: Counted) -> Sequence[Any]:
        """Take the adjoint back over the tape's steps. It returns the cotangent of each table."""

    def start_cotangents(self, adjoint: Any, tables: Sequence[Array]) -> Sequence[Any]:
        """Those of the tables of `start`, from the adjoint before the first step."""


class _Tabulated(NamedTuple):
    """The tables of a chunk at one point, and what their reverse passes need."""

    bound: BoundChunk
    tables: list[Array]
    slots: list[Slots]


class _Stretch(NamedTuple):
    """Steps that the filter has taken: their tape if `room` says so, or else the state before."""

    room: Room
    kept: Any


class ExactGradient:
    """A `RowGradient`, for a filter with this `derivation` and this `recursion`."""

    def __init__(
        self, derivation: Derivation, recursion: Reversible, program: Program, data: Values
    ) -> None:
        self._derivation, self._recursion = derivation, recursion
        self._hoisted = derivation.hoisted.bind(data)
        self._n_rows, longest = len(program.timeline), program.longest.n_steps
        # With a shorter tape than this, the states before the stretches would outgrow it.
        balanced = math.isqrt(longest * recursion.state_floats * recursion.most_floats)
        self._tape_floats = tape = max(_TAPE_FLOATS, balanced, recursion.most_floats)
        chunk_steps = min(
            max(CHUNK_FLOATS // derivation.step_floats, 1), tape // recursion.least_floats
        )
        self._table_floats = _KEPT_ARRAYS * chunk_steps * derivation.step_floats
        stacks: Sequence[Stack | None] = [None]
        if program.panel is not None and program.unit is not None:
            # Several units go together only if all their steps fit on one tape.
            by_steps = min(chunk_steps, tape // recursion.most_floats) // longest
            most_units = min(by_steps, CHUNK_FLOATS // derivation.point_floats)
            stacks = stacks_of(program.panel, max(most_units, 1))
        keeps_data = program.timeline.n_steps * derivation.step_floats <= _KEPT_DATA_FLOATS
        self._units = [
            Units(derivation, program, data, stack, chunk_steps, keeps_data) for stack in stacks
        ]

    def __call__(self, points: Values, weights: Array) -> tuple[Array, dict[Node, Array]]:
        parameters, n_points = self._derivation.parameters, len(weights)
        values = [np.asarray(points[node], float) for node in parameters]
        logliks = np.empty((n_points, self._n_rows))
        gradients = [np.zeros((n_points, *node.shape)) for node in parameters]
        with np.errstate(all="ignore"):
            for i in range(n_points):
                found = self._at_point([x[i] for x in values], weights[i], logliks[i])
                for gradient, own in zip(gradients, found, strict=False):
                    gradient[i] = own
        return logliks, dict(zip(parameters, gradients, strict=True))

    def _at_point(self, values: Sequence[Array], weights: Array, logliks: Array) -> Sequence[Array]:
        """It fills in `logliks`. There are no gradients if no unit counts."""
        hoisted, slots = self._hoisted.forward(values)
        totals: Sequence[Array] = []
        for units in self._units:
            if cotangents := self._of_units(units, hoisted, weights, logliks):
                totals = _added(totals, cotangents)
        if not totals:
            return []
        active = itertools.compress(totals, self._derivation.hoisted.is_active)
        return self._hoisted.reverse(slots, list(active))

    def _of_units(
        self, units: Units, hoisted: Sequence[Array], weights: Array, logliks: Array
    ) -> list[Array]:
        """It fills in their rows of `logliks`, and gives the cotangents of `hoisted`, if any."""
        recursion, first = self._recursion, units.first()
        start_tables, start_slots = first.forward(hoisted[self._derivation.first_values])
        rows, trail = self._forwards(units, hoisted, recursion.start(units.shape[0], start_tables))
        own_weights = np.array(weights[units.first_rows], float)
        if not math.isfinite(rows.sum()):
            rows = until_failure(rows)
            own_weights[rows[units.last_rows] == -np.inf] = 0.0
        logliks[units.rows] = rows.ravel()[units.places]
        if not np.count_nonzero(own_weights):
            return []

        adjoint = recursion.last_adjoint(own_weights)
        totals: Sequence[Array] = []
        for number in reversed(range(units.n_chunks)):
            tabulated, stretches = trail.pop()
            tabulated = tabulated or self._tabulated(units.later(number), hoisted)
            totals = _added(totals, self._backwards(tabulated, stretches, adjoint, own_weights))
        cotangents = recursion.start_cotangents(adjoint, start_tables)
        return [*first.reverse(start_slots, cotangents), *totals]

    def _forwards(
        self, units: Units, hoisted: Sequence[Array], state: Any
    ) -> tuple[Array, list[tuple[_Tabulated | None, list[_Stretch]]]]:
        """The terms over units and rows; and for each chunk, what was kept of it."""
        recursion, rows, trail, n_kept = self._recursion, np.zeros(units.shape), [], 0
        for number in range(units.n_chunks):
            tabulated = self._tabulated(units.later(number), hoisted)
            stretches: list[_Stretch] = []
            trail.append((tabulated if n_kept <= _KEPT_FLOATS else None, stretches))
            steps, step = tabulated.bound.chunk.steps(len(rows)), 0
            while step < steps.n_steps:
                most = len(rows) * (steps.n_steps - step) * recursion.most_floats
                room = Room(step, min(most, self._tape_floats), n_kept <= _KEPT_FLOATS)
                before = None if room.is_taped else state.copy()
                step, tape = recursion.advance(state, steps, tabulated.tables, room)
                stretches.append(_Stretch(room, tape if room.is_taped else before))
                n_kept += room.n_floats
            n_kept += self._table_floats
            add_by_row(rows, tabulated.bound.chunk.rows, steps.logliks)
        return rows, trail

    def _backwards(
        self, tabulated: _Tabulated, stretches: list[_Stretch], adjoint: Any, weights: Array
    ) -> list[Array]:
        """Take the adjoint back over a chunk. It gives the cotangents of the hoisted values."""
        recursion, (bound, tables, all_slots) = self._recursion, tabulated
        cotangents: Sequence[Array] = []
        for room, kept in reversed(stretches):
            tape = kept
            if not room.is_taped:
                steps = bound.chunk.steps(len(weights))
                _, tape = recursion.advance(kept, steps, tables, room._replace(is_taped=True))
            found = recursion.reverse(adjoint, tape, Counted(weights, bound.n_own_steps))
            cotangents = _added(cotangents, found)
        parts = zip(bound.tables, all_slots, self._derivation.later_tables, strict=True)
        return [x for own, slots, part in parts for x in own.reverse(slots, cotangents[part])]

    def _tabulated(self, bound: BoundChunk, hoisted: Sequence[Array]) -> _Tabulated:
        tables, slots = [], []
        for own, part in zip(bound.tables, self._derivation.later_values, strict=True):
            own_tables, own_slots = own.forward(hoisted[part])
            tables += own_tables
            slots.append(own_slots)
        return _Tabulated(bound, tables, slots)


def _added(totals: Sequence[Array], terms: Sequence[Array]) -> Sequence[Array]:
    return [a + b for a, b in zip(totals, terms, strict=True)] if totals else terms


def summed_like(table: Array, cotangent: Array) -> Array:
    """The `cotangent` of a broadcast `table`, summed over the axes that the table does not have."""
    if cotangent.shape == table.shape:
        return cotangent
    axes = tuple(axis for axis, length in enumerate(table.shape) if length == 1)
    return np.add.reduce(cotangent, axis=axes, keepdims=True)
