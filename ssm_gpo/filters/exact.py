"""What the exact filters share: tables over points and steps, which a recursion reads."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.graph import Node
from ssm_gpo.compiler.native.calling import Flags, Floats, Integer, Integers
from ssm_gpo.compiler.program import Inputs, Program, Values
from ssm_gpo.filters.base import Filter, Run, Settings
from ssm_gpo.filters.stacks import Stack, stacks_of
from ssm_gpo.filters.tables import Tables
from ssm_gpo.spec.time.timeline import Timeline

# Floats in the largest array that is made at once. It bounds the memory, and suits the cache.
CHUNK_FLOATS = 2**16

T = TypeVar("T")


class Steps(NamedTuple):
    """For each step, whether it has a transition and whether it ends a row; and its terms."""

    n_points: Integer
    n_steps: Integer
    moves: Flags
    observes: Flags
    # Over points and steps. A recursion adds to them.
    logliks: Floats


class Counted(NamedTuple):
    """For a reverse pass: how many times each point counts, and how many steps are not padding."""

    weights: Floats
    n_steps: Integers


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


class Chunk(NamedTuple):
    """Consecutive steps of a series, or of all the units of a stack."""

    # For each step: its row in the series or in the stack's pattern, and the flags of `Steps`.
    rows: Array
    moves: Array
    observes: Array
    # The row of the data and the time of each step. For a stack, they have the units first.
    read: Array
    times: Array

    @classmethod
    def of(cls, whole: Timeline, stack: Stack | None, first: int, stop: int) -> "Chunk":
        pattern = whole if stack is None else stack.pattern
        rows, remaining = pattern.places(np.arange(first, stop))
        read = rows if stack is None else stack.rows[:, rows]
        times = whole.times[read] - remaining * whole.lengths[read]
        return cls(rows, pattern.counts[rows] > 0, remaining == 0, read, times)

    def steps(self, n_points: int) -> Steps:
        n_steps = len(self.rows)
        return Steps(n_points, n_steps, self.moves, self.observes, np.zeros((n_points, n_steps)))


class ExactFilter(Filter):
    """`first` is evaluated at the start, and each of `later` at every step."""

    def __init__(self, first: Tables, later: Sequence[Tables]) -> None:
        self.first, self.later = first, later
        self.step_floats = max(1, *(tables.step_floats for tables in later))
        self.point_floats = max(tables.point_floats for tables in (first, *later))
        self._chunk_steps = max(1, CHUNK_FLOATS // self.step_floats)
        self._derived: dict[tuple[Node, ...], Any] = {}

    def derived(self, parameters: Sequence[Node], derive: Callable[[], T]) -> T:
        """What `derive` gives for the gradient in these parameters. It is kept with the filter."""
        if (key := tuple(parameters)) not in self._derived:
            self._derived[key] = derive()
        return self._derived[key]

    def run(self, inputs: Inputs, settings: Settings) -> Run:
        with np.errstate(all="ignore"):
            return as_run(self._run(np.zeros((1, len(inputs.timeline))), inputs, {}, None, 1)[0])

    def run_series(self, program: Program, values: Values, settings: Settings) -> Run:
        return as_run(self.row_logliks(program, values, {}, 1)[0])

    def row_logliks(self, program: Program, data: Values, points: Values, n_points: int) -> Array:
        logliks = np.zeros((n_points, len(program.timeline)))
        step_floats = min(self._chunk_steps, program.longest.n_steps) * self.step_floats
        at_once = max(1, CHUNK_FLOATS // max(step_floats, self.point_floats))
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
        n_starts = max(CHUNK_FLOATS // self.first.point_floats // n_units, 1)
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
        return until_failure(logliks)

    def start_tables(self, data: Inputs, points: Values, stack: Stack | None = None) -> list[Array]:
        if stack is not None:
            return self.first.at(data, points, stack.rows[:, :1], stack.starts[:, None])
        return self.first.at(data, points, np.array([0]), np.array([data.timeline.start]))

    def step_tables(
        self, data: Inputs, span: range, points: Values, n_points: int, stack: Stack | None = None
    ) -> Iterator[tuple[Array, Steps, list[Array]]]:
        """For the rows in `span`, a chunk of steps at a time: their rows, steps and tables."""
        pattern = data.timeline if stack is None else stack.pattern
        begin, end = (pattern.step_ends[row - 1] if row else 0 for row in (span.start, span.stop))
        for first in range(begin, end, self._chunk_steps):
            chunk = Chunk.of(data.timeline, stack, first, min(first + self._chunk_steps, end))
            tables = [
                x for own in self.later for x in own.at(data, points, chunk.read, chunk.times)
            ]
            yield chunk.rows, chunk.steps(n_points), tables

    @abstractmethod
    def _start(self, n_points: int, /, *tables: Array) -> Any:
        """What the recursion carries from step to step."""

    @abstractmethod
    def _advance(self, state: Any, steps: Steps, /, *tables: Array) -> None: ...


def _parts(logliks: Array, points: Values, size: int) -> Iterator[tuple[Array, Values]]:
    for first in range(0, len(logliks), size):
        part = slice(first, first + size)
        yield logliks[part], {node: x[part] for node, x in points.items()}


def until_failure(logliks: Array) -> Array:
    """With -inf from the first row that is not finite, along the last axis."""
    return np.where(np.logical_and.accumulate(np.isfinite(logliks), axis=-1), logliks, -np.inf)


def add_by_row(totals: Array, rows: Array, terms: Array) -> None:
    """Add the `terms` of steps to the `totals` of their `rows`, along the last axis."""
    if rows[-1] - rows[0] + 1 == len(rows):
        totals[..., rows[0] : rows[-1] + 1] += terms
    else:
        firsts = np.flatnonzero(np.diff(rows, prepend=-1))
        totals[..., rows[firsts]] += np.add.reduceat(terms, firsts, axis=-1)


def as_run(rows: Array) -> Run:
    if np.isfinite(rows).all():
        return Run(float(rows.sum()), np.inf, 0, rows)
    return Run(-np.inf, 0.0, int(np.isfinite(rows).argmin()), rows)
