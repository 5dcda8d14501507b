"""The passes over the steps: forwards for the rows' likelihoods, and backwards for the gradient."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.graph import Node
from ssm_gpo.compiler.loop import Loop, Memory
from ssm_gpo.compiler.program import Values
from ssm_gpo.filters.noiseless.recursion import OBSERVATION, TRANSITION, Recursion, active
from ssm_gpo.filters.noiseless.steps import Chunk, Steps
from ssm_gpo.filters.noiseless.tables import BoundRound, Tables

# What follows from the data alone is kept between gradients while the tables have so many floats.
_KEPT_FLOATS = 2**22


class Forwards(NamedTuple):
    """All that a pass forwards needs but the values of its inputs."""

    recursion: Recursion
    loop: Loop
    parameters: Sequence[Node]
    tables: Tables
    steps: Steps
    # The floats for each step of a point, and the most for all points that are taken at once.
    step_floats: int
    batch_floats: int

    def row_logliks(self, data: Values, points: Values, n_points: int) -> Array:
        tables, steps = self.tables, self.steps
        logliks = np.empty((n_points, len(steps.timeline)))
        with np.errstate(all="ignore"):
            for part, values in self.batches(points, n_points):
                hoisted = tables.first.values(data, steps, steps.starts, values)
                carried = self.start(hoisted[-1], len(logliks[part]))
                for chunk in steps:
                    found = [
                        own.values(data, steps, at, tables.sources(stage, hoisted, at))
                        for stage, (own, at) in enumerate(
                            zip(tables.later, chunk.entries, strict=True)
                        )
                    ]
                    self.advance(chunk, carried, found, logliks[part], keeps_path=False)
        return logliks

    def batches(self, points: Values, n_points: int) -> Iterator[tuple[slice, list[Array]]]:
        """The points that are taken at once, and their parameters as the first round takes them."""
        floats = self.tables.point_floats + self.tables.unit_floats * len(self.steps.positions)
        size = max(self.batch_floats // max(floats, self.step_floats * self.steps.chunk_steps), 1)
        values = [np.asarray(points[node], float)[:, None] for node in self.parameters]
        for first in range(0, n_points, size):
            part = slice(first, first + size)
            yield part, [x[part] for x in values]

    def start(self, first: Array, n_points: int) -> Array:
        carried = np.empty((n_points, len(self.steps.positions), first.shape[-1]))
        carried[:] = first
        return carried

    def advance(
        self,
        chunk: Chunk,
        carried: Array,
        tables: Sequence[Sequence[Array]],
        logliks: Array,
        *,
        keeps_path: bool,
    ) -> list[Array]:
        """It changes `carried`, fills in the chunk's `logliks`, and gives each stage's path."""
        n_points, width = len(carried), self.recursion.program.width
        lengths = [len(at.rows) for at in chunk.entries]
        paths = [np.zeros((n_points, n if keeps_path else 1, width)) for n in lengths]
        rows = np.zeros((n_points, lengths[OBSERVATION]))
        results: list[list[Array]] = [[paths[TRANSITION]], [paths[OBSERVATION], rows]]
        own = carried[:, chunk.units].copy()
        self.loop(chunk.schedule, own, list(map(Memory, tables, results)))
        carried[:, chunk.units] = own
        logliks[:, chunk.rows] = rows[:, : chunk.rows.stop - chunk.rows.start]
        return paths


class _Taken(NamedTuple):
    """A chunk that the recursion has been through. The lists are over its stages."""

    chunk: Chunk
    rounds: list[BoundRound]
    tables: Sequence[list[Array]]
    tapes: Sequence[Any]
    paths: list[Array]


class NoiselessGradient:
    """A `RowGradient`. Of every chunk but the last it keeps only the start, and takes it again.

    `backwards` gives the adjoint's loop, with strong products or with plain ones.
    """

    def __init__(self, forwards: Forwards, backwards: Callable[[bool], Loop], data: Values) -> None:
        self._forwards, self._backwards = forwards, functools.cache(backwards)
        self._is_strong = False
        tables, steps = forwards.tables, forwards.steps
        self._first = tables.first.bind(data, steps, steps.starts)
        self._active = [active(x.tables, forwards.parameters) for x in forwards.recursion.stages]

        def bound(number: int) -> tuple[Chunk, list[BoundRound]]:
            chunk = steps.chunk(number)
            pairs = zip(tables.later, chunk.entries, strict=True)
            return chunk, [own.bind(data, steps, at) for own, at in pairs]

        is_small = steps.timeline.n_steps * forwards.step_floats <= _KEPT_FLOATS
        self._bound: Callable[[int], Any] = functools.cache(bound) if is_small else bound

    def __call__(self, points: Values, weights: Array) -> tuple[Array, dict[Node, Array]]:
        forwards, logliks = self._forwards, np.empty(weights.shape)
        gradients = [np.empty((len(weights), *node.shape)) for node in forwards.parameters]
        with np.errstate(all="ignore"):
            for part, values in forwards.batches(points, len(weights)):
                found = self._of_batch(values, weights[part], logliks[part])
                for gradient, own in zip(gradients, found, strict=True):
                    gradient[part, None] = own
        return logliks, dict(zip(forwards.parameters, gradients, strict=True))

    def _of_batch(self, values: list[Array], weights: Array, logliks: Array) -> Sequence[Array]:
        """It fills in `logliks`."""
        steps = self._forwards.steps
        hoisted, tape = self._first.forward(values)
        carried, starts = self._forwards.start(hoisted[-1], len(weights)), []
        for number in range(steps.n_chunks):
            chunk, rounds = self._bound(number)
            starts.append(carried[:, chunk.units.start].copy())
            taken = self._take(chunk, rounds, hoisted, carried, logliks)
        # The last of the carried values is -inf for a unit that has failed.
        if not math.isfinite(carried[..., -1].sum()):
            weights = np.where((carried[..., -1] == 0).repeat(steps.n_rows, axis=1), weights, 0.0)
            if not weights.any():
                return [np.zeros(x.shape) for x in values]

        is_active = self._forwards.tables.first.reversible.is_active
        totals = {i: np.zeros(x.shape) for i, x in enumerate(hoisted) if is_active[i]}
        adjoint: Array = np.zeros(carried[..., :-1].shape)
        initial = np.broadcast_to(hoisted[-1], carried.shape)
        for number in reversed(range(steps.n_chunks)):
            if number < steps.n_chunks - 1:
                chunk, rounds = self._bound(number)
                # Every unit but the first begins within the chunk.
                carried[:, chunk.units] = initial[:, chunk.units]
                carried[:, chunk.units.start] = starts[number]
                taken = self._take(chunk, rounds, hoisted, carried, logliks)
            self._reverse(taken, adjoint, weights, totals)
        if (of_start := totals.get(len(hoisted) - 1)) is not None:
            is_shared = hoisted[-1].shape[1] == 1
            of_start[..., :-1] = adjoint.sum(axis=1, keepdims=True) if is_shared else adjoint
        return self._first.reverse(tape, totals)

    def _take(
        self,
        chunk: Chunk,
        rounds: list[BoundRound],
        hoisted: list[Array],
        carried: Array,
        logliks: Array,
    ) -> _Taken:
        sources = self._forwards.tables.sources
        tables, tapes = zip(
            *(own.forward(sources(i, hoisted, chunk.entries[i])) for i, own in enumerate(rounds)),
            strict=True,
        )
        paths = self._forwards.advance(chunk, carried, tables, logliks, keeps_path=True)
        return _Taken(chunk, rounds, tables, tapes, paths)

    def _reverse(
        self, taken: _Taken, adjoint: Array, weights: Array, totals: dict[int, Array]
    ) -> None:
        """Take the `adjoint` back over a chunk, and add to the first round's cotangents."""
        chunk = taken.chunk
        read = [[*tables, path] for tables, path in zip(taken.tables, taken.paths, strict=True)]
        first_row, n_rows = chunk.rows.start, len(chunk.entries[OBSERVATION].rows)
        read[OBSERVATION].append(weights[:, first_row : first_row + n_rows])
        results = self._cotangents(chunk, adjoint, read)
        for stage, (own, at) in enumerate(zip(taken.rounds, chunk.entries, strict=True)):
            found = dict(zip(self._active[stage], results[stage], strict=True))
            cotangents = own.reverse(taken.tapes[stage], found)
            self._forwards.tables.add_back(stage, cotangents, at, totals)

    def _cotangents(
        self, chunk: Chunk, adjoint: Array, read: list[list[Array]]
    ) -> list[list[Array]]:
        """Those of the active tables. Plain products are faster, and right unless they give NaN."""
        results = [
            [np.zeros(tables[i].shape) for i in places]
            for tables, places in zip(read, self._active, strict=True)
        ]
        own, is_strong = adjoint[:, chunk.units].copy(), self._is_strong
        self._backwards(is_strong)(chunk.schedule, own, list(map(Memory, read, results)))
        if not is_strong and math.isnan(sum(x.sum() for x in itertools.chain([own], *results))):
            self._is_strong = True
            return self._cotangents(chunk, adjoint, read)
        adjoint[:, chunk.units] = own
        return results
