"""What the exact filters share: tables over points and steps, which a recursion reads."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.graph import Level, Node, placeholder, substitute, toposort
from ssm_gpo.compiler.ir.grid import GridFunction
from ssm_gpo.compiler.ir.simplify import simplify
from ssm_gpo.compiler.native.calling import Flags, Floats, Integer
from ssm_gpo.compiler.numpy_code import NumpyFunction
from ssm_gpo.compiler.program import Graphs, Inputs, Program, Values
from ssm_gpo.filters.base import Filter, Run, Settings
from ssm_gpo.filters.stacks import Stack, stacks_of

# Floats in the largest array that is made at once. It bounds the memory, and suits the cache.
_CHUNK_FLOATS = 2**16
# Points, units, steps and cases.
_N_AXES = 4


class Steps(NamedTuple):
    """For each step, whether it has a transition and whether it ends a row; and its terms."""

    n_points: Integer
    n_steps: Integer
    moves: Flags
    observes: Flags
    # Over points and steps. A recursion adds to them.
    logliks: Floats


class Strided(NamedTuple):
    """A table for machine code. A stride is zero along an axis where nothing changes."""

    values: Floats
    by_point: Integer
    by_step: Integer


def strided(table: Array) -> Strided:
    size, (n_points, n_steps) = table[0, 0].size, table.shape[:2]
    by_point, by_step = size * n_steps * (n_points > 1), size * (n_steps > 1)
    return Strided(np.ascontiguousarray(table, dtype=float), by_point, by_step)


def entry(table: Array, point: int, step: int) -> Array:
    return table[point % table.shape[0], step % table.shape[1]]


class Tables:
    """The values of some graphs over points, steps, and the cases that `fixed` lists."""

    def __init__(
        self, program: Graphs, outputs: Sequence[Node], fixed: Mapping[Node, Array] | None = None
    ) -> None:
        self._program, regular = program, program.fixed_length()
        self._cases = cases = {node: x[None, None, None] for node, x in (fixed or {}).items()}
        self._outputs = simplify(substitute(outputs, regular))
        self._function = GridFunction(self._outputs, _N_AXES, cases)
        nodes, n_cases = self._function.nodes, max(map(len, (fixed or {}).values()), default=1)
        by_row = {node for node in self._function.inputs if node.level == Level.ROW}
        varying = set(self._function.inputs) - set(program.tables.values())
        by_unit = {*by_row, *([program.unit] if program.unit else varying)}
        for node in nodes:
            for changing in (by_row, by_unit):
                changing.update([] if changing.isdisjoint(node.inputs) else [node])

        def floats(node: Node) -> int:
            return node.size * (n_cases if node.is_batched else 1)

        # The floats of the largest array, for each step and for each point of each unit.
        self.step_floats = max(map(floats, by_row), default=0)
        self.point_floats = max([n_cases, *map(floats, by_unit)])

    @property
    def inputs(self) -> list[Node]:
        return self._function.inputs

    def at(self, data: Inputs, points: Values, rows: Array, times: Array) -> list[Array]:
        """`points` has a leading axis, and takes the place of what `data` has for its nodes.

        So may `rows`, `times` and the unit in `data`, for several units of a panel. Each point then
        counts once for each unit.
        """
        if rows.ndim == 1 and all(len(x) == 1 for x in points.values()):
            return self._at_one_point(data, points, rows, times)
        tables = self._function(self._known(self.inputs, data, points, rows, times))
        if rows.ndim == 1:
            return [x[:, 0] for x in tables]
        pairs = len(next(iter(points.values()), [0])), len(rows)
        return [
            x[0]
            if x.shape[:2] == (1, 1)
            else np.broadcast_to(x, pairs + x.shape[2:]).reshape(np.prod(pairs), *x.shape[2:])
            for x in tables
        ]

    def bind(self, data: Inputs, rows: Array, times: Array, free: Node) -> Callable[[Array], Array]:
        """A single output over steps and cases, as a function of one input over the same."""
        function = GridFunction(
            self._outputs, _N_AXES, self._known(self.inputs, data, {}, rows, times)
        )
        return lambda cases: np.broadcast_to(
            function({free: cases[None, None]})[0][0, 0], (len(rows), cases.shape[1])
        )

    def _at_one_point(self, data: Inputs, points: Values, rows: Array, times: Array) -> list[Array]:
        symbols, by_parameters, rest = self._hoisted
        values = {**data.values, **{node: x[0] for node, x in points.items()}}
        values |= dict(zip(symbols, map(np.asarray, by_parameters(values, 1)), strict=True))
        known = self._known(rest.inputs, Inputs(values, data.timeline), {}, rows, times)
        return [x[:, 0] for x in rest(known)]

    @cached_property
    def _hoisted(self) -> tuple[list[Node], NumpyFunction, GridFunction]:
        """Symbols for what follows from the parameters alone, its code, and the rest of the graphs.

        At a single point, straight-line code is four times as fast as the grid.
        """
        later = [node for node in toposort(self._outputs) if node.level > Level.PARAMETER]
        used = dict.fromkeys([*self._outputs, *(x for node in later for x in node.inputs)])
        hoisted = [node for node in used if node.level == Level.PARAMETER]
        symbols = [replace(placeholder(x.shape, x.level), is_bool=x.is_bool) for x in hoisted]
        rest = substitute(self._outputs, dict(zip(hoisted, symbols, strict=True)))
        return symbols, NumpyFunction(hoisted, n_spread=0), GridFunction(rest, _N_AXES, self._cases)

    def _known(
        self, nodes: list[Node], given: Inputs, points: Values, rows: Array, times: Array
    ) -> dict[Node, Array]:
        program, (rows, times) = self._program, np.atleast_2d(rows, times)
        data, clock = given.values, {program.t: times, program.dt: given.timeline.lengths[rows]}
        inputs = {}
        for node in nodes:
            if node in points:
                inputs[node] = points[node][:, None, None, None]
            elif node is program.unit:
                inputs[node] = data[node].reshape(1, -1, 1, 1)
            elif node.level == Level.ROW:
                inputs[node] = (clock[node] if node in clock else data[node][rows])[
                    None, :, :, None
                ]
            elif not node.is_batched:
                inputs[node] = data[node][None, None, None, None]
        return inputs


class ExactFilter(Filter):
    """`first` is evaluated at the start, and each of `later` at every step."""

    def __init__(self, first: Tables, later: Sequence[Tables]) -> None:
        self._first, self._later = first, later
        self._step_floats = max(1, *(tables.step_floats for tables in later))
        self._point_floats = max(tables.point_floats for tables in (first, *later))
        self._chunk_steps = max(1, _CHUNK_FLOATS // self._step_floats)

    def run(self, inputs: Inputs, settings: Settings) -> Run:
        with np.errstate(all="ignore"):
            return _as_run(self._run(np.zeros((1, len(inputs.timeline))), inputs, {}, None, 1)[0])

    def run_series(self, program: Program, values: Values, settings: Settings) -> Run:
        return _as_run(self.row_logliks(program, values, {}, 1)[0])

    def row_logliks(self, program: Program, data: Values, points: Values, n_points: int) -> Array:
        logliks = np.zeros((n_points, len(program.timeline)))
        step_floats = min(self._chunk_steps, program.longest.n_steps) * self._step_floats
        at_once = max(1, _CHUNK_FLOATS // max(step_floats, self._point_floats))
        with np.errstate(all="ignore"):
            if program.panel is None or program.unit is None:
                return self._run(logliks, program.inputs(data), points, None, at_once)
            for stack in stacks_of(program.panel, at_once):
                inputs = program.inputs({**data, program.unit: stack.units})
                own = np.zeros((n_points, *stack.rows.shape))
                found = self._run(own, inputs, points, stack, at_once)
                logliks[:, stack.rows[stack.is_own]] = found[:, stack.is_own]
        return logliks

    def _run(
        self, logliks: Array, data: Inputs, points: Values, stack: Stack | None, at_once: int
    ) -> Array:
        """`logliks` is filled in. It has the units of a stack between the points and the rows.

        The recursion takes `at_once` pairs of a point and a unit.
        """
        n_units = 1 if stack is None else len(stack.units)
        n_points = max(at_once // n_units, 1)
        n_starts = max(_CHUNK_FLOATS // self._first.point_floats // n_units, 1)
        all_rows = range(logliks.shape[-1])
        for block, these in _parts(logliks, points, n_starts):
            starts = self.start_tables(data, these, stack)
            for first in range(0, len(block), n_points):
                chosen = slice(first, first + n_points)
                pairs = slice(first * n_units, chosen.stop * n_units)
                own = block[chosen].reshape(-1, block.shape[-1])
                part = {node: x[chosen] for node, x in these.items()}
                state = self._start(len(own), *(x[pairs] if len(x) > 1 else x for x in starts))
                for rows, steps, tables in self.step_tables(data, all_rows, part, len(own), stack):
                    self._advance(state, steps, *tables)
                    add_by_row(own, rows, steps.logliks)
        return np.where(np.logical_and.accumulate(np.isfinite(logliks), axis=-1), logliks, -np.inf)

    def start_tables(self, data: Inputs, points: Values, stack: Stack | None = None) -> list[Array]:
        if stack is not None:
            return self._first.at(data, points, stack.rows[:, :1], stack.starts[:, None])
        return self._first.at(data, points, np.array([0]), np.array([data.timeline.start]))

    def step_tables(
        self, data: Inputs, span: range, points: Values, n_points: int, stack: Stack | None = None
    ) -> Iterator[tuple[Array, Steps, list[Array]]]:
        """For the rows in `span`, a chunk of steps at a time: their rows, steps and tables."""
        whole = data.timeline
        pattern = whole if stack is None else stack.pattern
        begin, end = (pattern.step_ends[row - 1] if row else 0 for row in (span.start, span.stop))
        for first in range(begin, end, self._chunk_steps):
            rows, remaining = pattern.places(np.arange(first, min(first + self._chunk_steps, end)))
            logliks = np.zeros((n_points, len(rows)))
            steps = Steps(n_points, len(rows), pattern.counts[rows] > 0, remaining == 0, logliks)
            read = rows if stack is None else stack.rows[:, rows]
            times = whole.times[read] - remaining * whole.lengths[read]
            yield rows, steps, [x for own in self._later for x in own.at(data, points, read, times)]

    @abstractmethod
    def _start(self, n_points: int, /, *tables: Array) -> Any:
        """What the recursion carries from step to step."""

    @abstractmethod
    def _advance(self, state: Any, steps: Steps, /, *tables: Array) -> None: ...


def _parts(logliks: Array, points: Values, size: int) -> Iterator[tuple[Array, Values]]:
    for first in range(0, len(logliks), size):
        part = slice(first, first + size)
        yield logliks[part], {node: x[part] for node, x in points.items()}


def add_by_row(totals: Array, rows: Array, terms: Array) -> None:
    """Add the `terms` of steps to the `totals` of their `rows`, along the last axis."""
    if rows[-1] - rows[0] + 1 == len(rows):
        totals[..., rows[0] : rows[-1] + 1] += terms
    else:
        firsts = np.flatnonzero(np.diff(rows, prepend=-1))
        totals[..., rows[firsts]] += np.add.reduceat(terms, firsts, axis=-1)


def _as_run(rows: Array) -> Run:
    if np.isfinite(rows).all():
        return Run(float(rows.sum()), np.inf, 0, rows)
    return Run(-np.inf, 0.0, int(np.isfinite(rows).argmin()), rows)
