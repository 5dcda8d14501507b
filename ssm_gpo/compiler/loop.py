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
from ssm_gpo.compiler.numpy_code import NumpyFunction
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
    # Over steps and stages: the entry that the stage reads and adds to, or `SKIPPED`.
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
        n_points, values = len(carried), split(carried, list(self.bodies[0].carried))
        stages = []
        for function, (tables, results), last in zip(
            self._functions, memories, schedule.entries.max(axis=0), strict=True
        ):
            whole = [np.broadcast_to(x, (n_points, last + 1, *x.shape[2:])) for x in tables]
            stages.append((function, whole, results))
        with np.errstate(all="ignore"):
            for stage, series, entries in self._turns(schedule):
                function, tables, results = stages[stage]
                parts = [*(x[:, series] for x in values), *(x[:, entries] for x in tables)]
                grid = parts[0].shape[:2]
                n = grid[0] * grid[1]
                flat = function(None, n, 0, *(x.reshape(n, *x.shape[2:]) for x in parts))
                # An output may be a view of a carried value that is about to be replaced.
                outputs = [x.reshape(grid + x.shape[1:]).copy() for x in flat]
                for value, update in zip(values, outputs, strict=False):
                    value[:, series] = update
                for result, term in zip(results, outputs[len(values) :], strict=True):
                    _add(result, entries, term)
        carried[:] = np.concatenate([x.reshape(*carried.shape[:2], -1) for x in values], axis=-1)

    def _turns(self, schedule: Schedule) -> Iterator[tuple[int, Any, Any]]:
        """In order: a stage, the series that run it together, and their entries."""
        edges, entries = schedule
        stages, lengths = self.ordered(range(len(self.bodies))), np.diff(edges)
        if len(lengths) == 1:
            # A slice takes a fraction of the time of an array of indices.
            for own in self.ordered(entries.tolist()):
                running = (stage for stage in stages if own[stage] != SKIPPED)
                yield from ((i, slice(None), slice(own[i], own[i] + 1)) for i in running)
            return
        longest_first = np.argsort(-lengths, kind="stable")
        n_running = (-lengths[longest_first]).searchsorted(-np.arange(lengths.max()))
        for step in self.ordered(range(len(n_running))):
            series = longest_first[: n_running[step]]
            for stage in stages:
                own = entries[edges[series] + step, stage]
                if (is_run := own != SKIPPED).any():
                    yield stage, series[is_run], own[is_run]


def _add(result: Array, entries: Any, term: Array) -> None:
    if len(result) < len(term):
        term = term.sum(axis=0, keepdims=True)
    if result.shape[1] > 1:
        result[:, entries] += term
    else:
        result += term if term.shape[1] == 1 else term.sum(axis=1, keepdims=True)
