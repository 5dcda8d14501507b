"""The gradient of an exact filter, at one point after another.

The filter runs forwards and keeps a tape. Its reverse pass gives the cotangents of its tables, and
the tables' own reverse pass takes those to the parameters. A series that is too long for that keeps
only its state before each chunk of steps, and takes the chunk again on the way back.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.graph import Node
from ssm_gpo.compiler.ir.grid_reverse import ReversibleFunction, Slots
from ssm_gpo.compiler.program import Graphs, Program, Values
from ssm_gpo.filters.exact import (
    CHUNK_FLOATS,
    Chunk,
    Counted,
    ExactFilter,
    Steps,
    add_by_row,
    until_failure,
)
from ssm_gpo.filters.reverse_tables import BoundTables, ReversibleTables
from ssm_gpo.filters.stacks import Stack, stacks_of

# Floats on the tape of one chunk. The C library reuses a block of this size, and gives a much
# larger one back to the system each time.
_TAPE_FLOATS = 2**21
# So many chunks of a series keep their tapes and their tables, which is about 100 MB at most.
_KEPT_CHUNKS = 4
# What follows from the data alone is kept between calls while the largest table has so many floats.
_KEPT_DATA_FLOATS = 2**21


class Reversible(Protocol):
    """A filter's recursion over some units side by side. `tables` are in the filter's order."""

    # The most floats that one step of one unit leaves on the tape.
    tape_floats: int

    def start(self, n_units: int, tables: Sequence[Array]) -> Any:
        """The state before the first step. It has a method `copy`."""

    def advance(self, state: Any, steps: Steps, tables: Sequence[Array], *, is_taped: bool) -> Any:
        """Take these steps. It returns their tape, if that is asked for."""

    def last_adjoint(self, weights: Array) -> Any:
        """The derivatives by the state after the last step, where each unit has its weight."""

    def reverse(self, adjoint: Any, tape: Any, counted: Counted) -> Sequence[Any]:
        """Take the adjoint back over the tape's steps. It returns the cotangent of each table."""

    def start_cotangents(self, adjoint: Any, tables: Sequence[Array]) -> Sequence[Any]:
        """Those of the tables of `start`, from the adjoint before the first step."""


class Derivation:
    """All of a filter's gradient that does not depend on the data."""

    def __init__(self, program: Graphs, engine: ExactFilter, parameters: Sequence[Node]) -> None:
        every = engine.first, *engine.later
        self.first, *self.later = own = [ReversibleTables(program, x, parameters) for x in every]
        self.parameters = parameters
        self.hoisted = ReversibleFunction([x for part in own for x in part.hoisted], parameters)
        # Where the values for each of the tables lie among those, and where the tables lie.
        self.first_values, *self.later_values = _slices([len(x.hoisted) for x in own])
        self.later_tables = _slices([len(x.is_active) for x in self.later])
        self.step_floats, self.point_floats = engine.step_floats, engine.point_floats


def _slices(lengths: Sequence[int]) -> list[slice]:
    return list(itertools.starmap(slice, itertools.pairwise(itertools.accumulate([0, *lengths]))))


class _BoundChunk(NamedTuple):
    chunk: Chunk
    tables: list[BoundTables]
    # For each unit, how many of the steps are not padding.
    n_own_steps: Array


class _Units:
    """A series or a stack of units, cut into chunks. If it `keeps_data`, each is bound once."""

    def __init__(
        self,
        derivation: Derivation,
        program: Program,
        data: Values,
        stack: Stack | None,
        chunk_steps: int,
        keeps_data: bool,
    ) -> None:
        timeline = pattern = program.timeline
        if stack is None:
            inputs, starts = program.inputs(data), np.array([timeline.start])
            self.first_rows, n_own_rows = np.array([0]), np.array([len(timeline)])
        else:
            assert program.unit is not None
            inputs, starts = program.inputs({**data, program.unit: stack.units}), stack.starts
            self.first_rows, n_own_rows = stack.rows[:, 0], stack.is_own.sum(axis=1)
            pattern = stack.pattern
        self.shape = len(starts), len(pattern)
        self.n_chunks = -(-pattern.n_steps // chunk_steps)
        self.last_rows = np.arange(len(starts)), n_own_rows - 1
        # The rows of the series that these units have, and where those lie among the padded ones.
        self.rows = slice(None) if stack is None else stack.rows[stack.is_own]
        self.places = slice(None) if stack is None else np.flatnonzero(stack.is_own)
        n_own_steps = pattern.step_ends[n_own_rows - 1]

        def first() -> BoundTables:
            return derivation.first.bind(inputs, self.first_rows[:, None], starts[:, None])

        def later(number: int) -> _BoundChunk:
            begin = number * chunk_steps
            chunk = Chunk.of(timeline, stack, begin, min(begin + chunk_steps, pattern.n_steps))
            tables = [own.bind(inputs, chunk.read, chunk.times) for own in derivation.later]
            return _BoundChunk(chunk, tables, (n_own_steps - begin).clip(0, len(chunk.rows)))

        self.first: Callable[[], BoundTables] = functools.cache(first) if keeps_data else first
        self.later: Callable[[int], _BoundChunk] = functools.cache(later) if keeps_data else later


class _Taken(NamedTuple):
    """A chunk that the filter has been through."""

    bound: _BoundChunk
    logliks: Array
    slots: list[Slots]
    tape: Any


class ExactGradient:
    """A `RowGradient`, for a filter with this `derivation` and this `recursion`."""

    def __init__(
        self, derivation: Derivation, recursion: Reversible, program: Program, data: Values
    ) -> None:
        self._derivation, self._recursion = derivation, recursion
        self._hoisted = derivation.hoisted.bind(data)
        self._n_rows, longest = len(program.timeline), program.longest.n_steps
        # With chunks of at least sqrt(steps), the states before them take no more than one tape.
        taped_steps = max(_TAPE_FLOATS // recursion.tape_floats, math.isqrt(longest))
        chunk_steps = max(min(CHUNK_FLOATS // derivation.step_floats, taped_steps), 1)
        stacks: Sequence[Stack | None] = [None]
        if program.panel is not None and program.unit is not None:
            by_start = CHUNK_FLOATS // derivation.point_floats
            stacks = stacks_of(program.panel, max(min(chunk_steps // longest, by_start), 1))
        keeps_data = program.timeline.n_steps * derivation.step_floats <= _KEPT_DATA_FLOATS
        self._units = [
            _Units(derivation, program, data, stack, chunk_steps, keeps_data) for stack in stacks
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
        totals: Sequence[Array] | None = None
        for units in self._units:
            if (cotangents := self._of_units(units, hoisted, weights, logliks)) is not None:
                totals = _added(totals, cotangents)
        if totals is None:
            return []
        active = itertools.compress(totals, self._derivation.hoisted.is_active)
        return self._hoisted.reverse(slots, list(active))

    def _of_units(
        self, units: _Units, hoisted: Sequence[Array], weights: Array, logliks: Array
    ) -> list[Array] | None:
        """It fills in their rows of `logliks`, and gives the cotangents of the `hoisted` values."""
        derivation, recursion = self._derivation, self._recursion
        first, n_units = units.first(), units.shape[0]
        start_tables, start_slots = first.forward(hoisted[derivation.first_values])
        state, rows = recursion.start(n_units, start_tables), np.zeros(units.shape)
        # For each chunk: what was kept of it, or else the state before it.
        trail: list[Any] = []
        for number in range(units.n_chunks):
            is_taped = number >= units.n_chunks - _KEPT_CHUNKS
            before = None if is_taped else state.copy()
            taken = self._take(units.later(number), hoisted, state, is_taped=is_taped)
            add_by_row(rows, taken.bound.chunk.rows, taken.logliks)
            trail.append(taken if is_taped else before)

        own_weights = np.array(weights[units.first_rows], float)
        if not math.isfinite(rows.sum()):
            rows = until_failure(rows)
            own_weights[rows[units.last_rows] == -np.inf] = 0.0
        logliks[units.rows] = rows.ravel()[units.places]
        if not np.count_nonzero(own_weights):
            return None

        adjoint, totals = recursion.last_adjoint(own_weights), None
        for number in reversed(range(units.n_chunks)):
            if not isinstance(taken := trail.pop(), _Taken):
                taken = self._take(units.later(number), hoisted, taken, is_taped=True)
            counted = Counted(own_weights, taken.bound.n_own_steps)
            cotangents = recursion.reverse(adjoint, taken.tape, counted)
            found: list[Array] = []
            parts = zip(taken.bound.tables, taken.slots, derivation.later_tables, strict=True)
            for tables, slots, part in parts:
                found += tables.reverse(slots, cotangents[part])
            totals = _added(totals, found)
        assert totals is not None
        cotangents = recursion.start_cotangents(adjoint, start_tables)
        return [*first.reverse(start_slots, cotangents), *totals]

    def _take(
        self, bound: _BoundChunk, hoisted: Sequence[Array], state: Any, *, is_taped: bool
    ) -> _Taken:
        tables, slots = [], []
        for own, part in zip(bound.tables, self._derivation.later_values, strict=True):
            own_tables, own_slots = own.forward(hoisted[part])
            tables += own_tables
            slots.append(own_slots)
        steps = bound.chunk.steps(len(bound.n_own_steps))
        tape = self._recursion.advance(state, steps, tables, is_taped=is_taped)
        return _Taken(bound, steps.logliks, slots, tape)


def _added(totals: Sequence[Array] | None, terms: Sequence[Array]) -> Sequence[Array]:
    return terms if totals is None else [a + b for a, b in zip(totals, terms, strict=True)]


def summed_like(table: Array, cotangent: Array) -> Array:
    """The `cotangent` of a broadcast `table`, summed over the axes that the table does not have."""
    if cotangent.shape == table.shape:
        return cotangent
    axes = tuple(axis for axis, length in enumerate(table.shape) if length == 1)
    return np.add.reduce(cotangent, axis=axes, keepdims=True)
