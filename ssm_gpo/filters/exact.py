"""What the exact filters share: tables over points and steps, which a recursion reads."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.graph import Level, Node, substitute
from ssm_gpo.compiler.ir.grid import GridFunction
from ssm_gpo.compiler.ir.simplify import simplify
from ssm_gpo.compiler.native.calling import Flags, Floats, Integer
from ssm_gpo.compiler.program import Program, Values
from ssm_gpo.filters.base import Resampling, Run
from ssm_gpo.filters.panel import Stack, stacks_of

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
        self, program: Program, outputs: Sequence[Node], fixed: Mapping[Node, Array] | None = None
    ) -> None:
        self._program, regular = program, program.fixed_length()
        cases = {node: x[None, None, None] for node, x in (fixed or {}).items()}
        self._outputs = simplify(substitute(outputs, regular))
        self._function = GridFunction(self._outputs, _N_AXES, cases)
        nodes, n_cases = self._function.nodes, max(map(len, (fixed or {}).values()), default=1)
        by_row = {node for node in self._function.inputs if node.level == Level.ROW}
        by_unit = {*by_row, *([program.unit] if program.unit else self._function.inputs)}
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

    def at(self, data: Values, points: Values, rows: Array, times: Array) -> list[Array]:
        """`points` has a leading axis, and takes the place of what `data` has for its nodes.

        So may `rows`, `times` and the unit in `data`, for several units of a panel. Each point then
        counts once for each unit.
        """
        tables = self._function(self._known(data, points, rows, times))
        if rows.ndim == 1:
            return [x[:, 0] for x in tables]
        pairs = len(next(iter(points.values()), [0])), len(rows)
        return [
            x[0]
            if x.shape[:2] == (1, 1)
            else np.broadcast_to(x, pairs + x.shape[2:]).reshape(np.prod(pairs), *x.shape[2:])
            for x in tables
        ]

    def bind(self, data: Values, rows: Array, times: Array, free: Node) -> Callable[[Array], Array]:
        """A single output over steps and cases, as a function of one input over the same."""
        function = GridFunction(self._outputs, _N_AXES, self._known(data, {}, rows, times))
        return lambda cases: np.broadcast_to(
            function({free: cases[None, None]})[0][0, 0], (len(rows), cases.shape[1])
        )

    def _known(self, data: Values, points: Values, rows: Array, times: Array) -> dict[Node, Array]:
        program, (rows, times) = self._program, np.atleast_2d(rows, times)
        clock = {program.t: times, program.dt: program.timeline_of(data).lengths[rows]}
        inputs = {}
        for node in self.inputs:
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


class ExactFilter(ABC):
    """`first` is evaluated at the start, and each of `later` at every step."""

    def __init__(self, program: Program, first: Tables, later: Sequence[Tables]) -> None:
        self.program, self._first, self._later = program, first, later
        step_floats = max(1, *(tables.step_floats for tables in later))
        self._n_steps = int(np.clip(_CHUNK_FLOATS // step_floats, 1, program.longest.n_steps))
        point_floats = max(self._n_steps * step_floats, *(x.point_floats for x in (first, *later)))
        self._n_points = max(1, _CHUNK_FLOATS // point_floats)
        self._n_starts = max(1, _CHUNK_FLOATS // first.point_floats)

    def run(self, values: Values, n_particles: int, seed: int, resampling: Resampling) -> Run:
        (rows,) = self.row_logliks(values, {}, 1)
        if np.isfinite(rows).all():
            return Run(float(rows.sum()), np.inf, 0, rows)
        return Run(-np.inf, 0.0, int(np.isfinite(rows).argmin()), rows)

    def row_logliks(self, data: Values, points: Values, n_points: int) -> Array:
        """Over points and rows. From the row at which a point fails, they are -inf."""
        logliks = np.zeros((n_points, len(self.program.timeline)))
        with np.errstate(all="ignore"):
            if self.program.unit is None:
                return self._run(logliks, data, points, None)
            for stack in self._stacks:
                own = np.zeros((n_points, *stack.rows.shape))
                found = self._run(own, {**data, self.program.unit: stack.units}, points, stack)
                logliks[:, stack.rows[stack.is_own]] = found[:, stack.is_own]
        return logliks

    @cached_property
    def _stacks(self) -> list[Stack]:
        assert self.program.panel is not None
        return stacks_of(self.program.panel, self._n_points)

    def _run(self, logliks: Array, data: Values, points: Values, stack: Stack | None) -> Array:
        """`logliks` is filled in. It has the units of a stack between the points and the rows."""
        n_units = 1 if stack is None else len(stack.units)
        n_points = max(self._n_points // n_units, 1)
        for block, these in _parts(logliks, points, max(self._n_starts // n_units, 1)):
            starts = self.start_tables(data, these, stack)
            for first in range(0, len(block), n_points):
                chosen = slice(first, first + n_points)
                pairs = slice(first * n_units, chosen.stop * n_units)
                own = block[chosen].reshape(-1, block.shape[-1])
                part = {node: x[chosen] for node, x in these.items()}
                state = self._start(len(own), *(x[pairs] if len(x) > 1 else x for x in starts))
                for rows, steps, tables in self.step_tables(data, part, len(own), stack):
                    self._advance(state, steps, *tables)
                    firsts = np.flatnonzero(np.diff(rows, prepend=-1))
                    own[:, rows[firsts]] += np.add.reduceat(steps.logliks, firsts, axis=1)
        return np.where(np.logical_and.accumulate(np.isfinite(logliks), axis=-1), logliks, -np.inf)

    def start_tables(self, data: Values, points: Values, stack: Stack | None = None) -> list[Array]:
        if stack is not None:
            return self._first.at(data, points, stack.rows[:, :1], stack.starts[:, None])
        start = self.program.timeline_of(data).start
        return self._first.at(data, points, np.array([0]), np.array([start]))

    def step_tables(
        self, data: Values, points: Values, n_points: int, stack: Stack | None = None
    ) -> Iterator[tuple[Array, Steps, list[Array]]]:
        """A chunk of steps at a time: their rows, the steps, and the tables of `later`."""
        whole = self.program.timeline_of(data)
        pattern = whole if stack is None else stack.pattern
        for first in range(0, pattern.n_steps, self._n_steps):
            numbers = np.arange(first, min(first + self._n_steps, pattern.n_steps))
            rows, remaining = pattern.places(numbers)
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


class ZeroLikelihoodError(Exception):
    """Its argument is the row at which an exact filter failed."""
