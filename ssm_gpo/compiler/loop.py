"""A loop over steps whose body is a graph: what it means, and its NumPy backend.

The loop carries some values from step to step. A step runs some of its stages, each of which reads
one entry of its tables, replaces the carried values, and adds to one entry of its results. The
derivative of a loop is another loop, which runs backwards over the first one's results.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.graph import Node
from ssm_gpo.compiler.numpy_code import Bound, NumpyFunction
from ssm_gpo.compiler.program import split

# In place of an entry, for a stage that a step does not run.
SKIPPED = -1


@dataclass(frozen=True, eq=False)
class Body:
    """One stage of a loop. Its graphs have no noise, and their inputs are floats by particle."""

    # The inputs that stand for the carried values, and for an entry of each table.
    carried: Sequence[Node]
    tables: Sequence[Node]
    # The new carried values, and what is added to an entry of each result.
    updates: Sequence[Node]
    terms: Sequence[Node]

    @property
    def outputs(self) -> list[Node]:
        return [*self.updates, *self.terms]


class Schedule(NamedTuple):
    """Independent series, such as the units of a panel, whose steps lie one after another."""

    # The first step of each series, and then the number of steps.
    edges: Array
    # Over steps and stages: the entry that the stage reads and adds to, or `SKIPPED`. No two steps
    # have the same entry of a stage.
    entries: Array


class Memory(NamedTuple):
    """The arrays of one stage, over points, entries and a node's own axes.

    Either of the first two may have length one. A table is then the same along that axis, and a
    result is the sum along it. Results must be contiguous floats.
    """

    tables: Sequence[Array]
    results: Sequence[Array]


class Loop(ABC):
    """With `backwards` it takes the steps, and the stages of each, from the last to the first."""

    def __init__(self, bodies: Sequence[Body], *, backwards: bool = False) -> None:
        self.bodies, self.backwards = bodies, backwards

    @abstractmethod
    def __call__(self, schedule: Schedule, carried: Array, memories: Sequence[Memory]) -> None:
        """`carried` is over points, series and scalars. It and the results are changed in place."""

    def ordered(self, items: Sequence[Any]) -> Sequence[Any]:
        return items[::-1] if self.backwards else items


class NumpyLoop(Loop):
    """It takes one step of all points and series at a time."""

    def __init__(self, bodies: Sequence[Body], *, backwards: bool = False) -> None:
        super().__init__(bodies, backwards=backwards)
        self._functions = [
            NumpyFunction(body.outputs, [*body.carried, *body.tables]).bind({}) for body in bodies
        ]

    def __call__(self, schedule: Schedule, carried: Array, memories: Sequence[Memory]) -> None:
        # Here the points come after the entries or the series, so that one index picks them all.
        n_points, stages = len(carried), []
        lengths = schedule.entries.max(axis=0) + 1
        for function, memory, n in zip(self._functions, memories, lengths, strict=True):
            tables, results = ([x.swapaxes(0, 1) for x in own] for own in memory)
            tables = [np.broadcast_to(x, (n, n_points, *x.shape[2:])) for x in tables]
            stages.append(_Stage(function, tables, results))
        values = split(carried.swapaxes(0, 1), list(self.bodies[0].carried))
        run = self._run_one_series if carried.shape[1] == 1 else self._run_side_by_side
        with np.errstate(all="ignore"):
            values = run(schedule, values, stages)
        flat = [x.swapaxes(0, 1).reshape(*carried.shape[:2], -1) for x in values]
        carried[:] = np.concatenate(flat, axis=-1)

    def _run_one_series(
        self, schedule: Schedule, values: list[Array], stages: list["_Stage"]
    ) -> list[Array]:
        values, order = [x[0] for x in values], self.ordered(list(enumerate(stages)))
        n_points, n_values = len(values[0]), len(values)
        for entries in self.ordered(schedule.entries.tolist()):
            for number, (function, tables, results) in order:
                if (entry := entries[number]) != SKIPPED:
                    outputs = function(None, n_points, 0, *values, *[x[entry] for x in tables])
                    values = outputs[:n_values]
                    for result, term in zip(results, outputs[n_values:], strict=True):
                        own = result[entry % len(result)]
                        own += term if len(own) == n_points else term.sum(axis=0)
        return [x[None] for x in values]

    def _run_side_by_side(
        self, schedule: Schedule, values: list[Array], stages: list["_Stage"]
    ) -> list[Array]:
        n_points = values[0].shape[1]
        for number, series, entries in self._turns(schedule):
            function, tables, results = stages[number]
            parts, n = [*(x[series] for x in values), *(x[entries] for x in tables)], len(series)
            flat = (x.reshape(n * n_points, *x.shape[2:]) for x in parts)
            outputs = [
                x.reshape(n, n_points, *x.shape[1:]) for x in function(None, n * n_points, 0, *flat)
            ]
            for value, update in zip(values, outputs, strict=False):
                value[series] = update
            for result, term in zip(results, outputs[len(values) :], strict=True):
                term = term if result.shape[1] == n_points else term.sum(axis=1, keepdims=True)
                if len(result) > 1:
                    result[entries] += term
                else:
                    result += term.sum(axis=0)
        return values

    def _turns(self, schedule: Schedule) -> Iterator[tuple[int, Array, Array]]:
        """In order: a stage, the series that run it together, and their entries."""
        edges, entries = schedule
        lengths = np.diff(edges)
        longest_first = np.argsort(-lengths, kind="stable")
        n_running = (-lengths[longest_first]).searchsorted(-np.arange(lengths.max()))
        for step in self.ordered(range(len(n_running))):
            series = longest_first[: n_running[step]]
            for stage in self.ordered(range(len(self.bodies))):
                own = entries[edges[series] + step, stage]
                if (is_run := own != SKIPPED).any():
                    yield stage, series[is_run], own[is_run]


class _Stage(NamedTuple):
    function: Bound
    tables: list[Array]
    results: list[Array]
