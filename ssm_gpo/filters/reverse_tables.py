"""An exact filter's tables at one value of the parameters, and the way back to the parameters."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.graph import (
    Level,
    Node,
    placeholder_like,
    substitute,
    toposort,
)
from ssm_gpo.compiler.ir.grid_reverse import Axes, BoundFunction, ReversibleFunction, Slots
from ssm_gpo.compiler.program import Graphs, Inputs, Program, Values
from ssm_gpo.filters.exact import Chunk, ExactFilter
from ssm_gpo.filters.stacks import Stack
from ssm_gpo.filters.tables import Tables

_UNITS, _STEPS, _CASES = range(_N_AXES := 3)


class ReversibleTables:
    """The derivation for one `Tables`, as a function of what follows from the parameters alone.

    Attributes
    ----------
    hoisted : the graphs of those values, which are computed once for all chunks.
    is_active : for each table, whether it depends on the parameters.
    """

    def __init__(self, program: Graphs, tables: Tables, parameters: Sequence[Node]) -> None:
        nodes = toposort(tables.outputs)
        by_row = (node for node in nodes if node.op == "input" and node.level == Level.ROW)
        axes = dict.fromkeys(by_row, Axes([_UNITS, _STEPS]))
        axes |= dict.fromkeys(tables.cases, Axes([_CASES]))
        axes |= {program.unit: Axes([_UNITS])} if program.unit else {}
        on_grid, on_parameters = set(axes), set(parameters)
        for node in nodes:
            for group in (on_grid, on_parameters):
                group.update([] if group.isdisjoint(node.inputs) else [node])
        used = [*tables.outputs, *(x for node in nodes if node in on_grid for x in node.inputs)]
        self.hoisted = [x for x in dict.fromkeys(used) if x in on_parameters and x not in on_grid]
        symbols = [placeholder_like(x) for x in self.hoisted]
        outputs = substitute(tables.outputs, dict(zip(self.hoisted, symbols, strict=True)))
        self._tables, self._function = tables, ReversibleFunction(outputs, symbols, axes, _N_AXES)
        self.is_active = self._function.is_active
        self.is_on_grid = [bool(self._function.axes_of(node)) for node in outputs]

    def bind(self, data: Inputs, rows: Array, times: Array) -> "BoundTables":
        """For the steps with these rows and times, as in `Tables.at`."""
        tables, function = self._tables, self._function
        known = tables.cases | tables.known(function.inputs, data, {}, rows, times)
        values = {
            x: known[x][0] if function.axes_of(x) else data.values[x] for x in function.inputs
        }
        return BoundTables(self, function.bind(values))


class BoundTables:
    """Tables are over units, steps and cases, with one entry where they do not change."""

    def __init__(self, derivation: ReversibleTables, function: BoundFunction) -> None:
        self._function = function
        self._padding = [() if x else (None,) * _N_AXES for x in derivation.is_on_grid]
        # For each active table: its place, and the key that takes the padding away again.
        self._active = [
            (i, (0,) * len(padding))
            for i, padding in enumerate(self._padding)
            if derivation.is_active[i]
        ]

    def forward(self, hoisted: Sequence[Array]) -> tuple[list[Array], Slots]:
        """The tables, and what `reverse` needs."""
        outputs, slots = self._function.forward(hoisted)
        return [x[key] for x, key in zip(outputs, self._padding, strict=True)], slots

    def reverse(self, slots: Slots, cotangents: Sequence[Array]) -> Sequence[Array]:
        """Those of the hoisted values, from those of the tables. Only the active ones are read."""
        return self._function.reverse(slots, [cotangents[i][key] for i, key in self._active])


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


class BoundChunk(NamedTuple):
    chunk: Chunk
    tables: list[BoundTables]
    # For each unit, how many of the steps are not padding.
    n_own_steps: Array


class Units:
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

        def later(number: int) -> BoundChunk:
            begin = number * chunk_steps
            chunk = Chunk.of(timeline, stack, begin, min(begin + chunk_steps, pattern.n_steps))
            tables = [own.bind(inputs, chunk.read, chunk.times) for own in derivation.later]
            return BoundChunk(chunk, tables, (n_own_steps - begin).clip(0, len(chunk.rows)))

        self.first: Callable[[], BoundTables] = functools.cache(first) if keeps_data else first
        self.later: Callable[[int], BoundChunk] = functools.cache(later) if keeps_data else later
