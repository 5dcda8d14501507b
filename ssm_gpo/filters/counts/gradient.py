"""The gradient of the log-likelihood within one range.

The backward recursion gives the derivatives by the tables, and the tables' own reverse pass takes
those to the parameters. Only the state before each chunk of steps is kept on the way forwards.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.graph import Node
from ssm_gpo.compiler.ir.grid_reverse import ReversibleFunction, Slots
from ssm_gpo.compiler.program import Graphs, Inputs, Values
from ssm_gpo.filters.counts.recursion import Progress
from ssm_gpo.filters.counts.within import Range, Units
from ssm_gpo.filters.exact_gradient import summed_like
from ssm_gpo.filters.reverse_tables import BoundTables, ReversibleTables
from ssm_gpo.filters.tables import Tables


class RangeGradient:
    """In these `parameters`. It holds no data."""

    def __init__(self, program: Graphs, within: Range, parameters: Sequence[Node]) -> None:
        self._within, self._parameters = within, parameters
        self._reversible = {x: ReversibleTables(program, x, parameters) for x in within.tables}
        hoisted = (node for own in self._reversible.values() for node in own.hoisted)
        # What follows from the parameters alone.
        self._hoisted = list(dict.fromkeys(hoisted))
        self._function = ReversibleFunction(self._hoisted, parameters)

    def __call__(self, units: Units, weights: Array) -> Sequence[Array]:
        """Of the units' sum with these `weights`, for each parameter. All must be possible."""
        values, function = units.inputs.values, self._function.bind(units.inputs.values)
        hoisted, slots = function.forward([np.asarray(values[x], float) for x in self._parameters])
        tables = _TapedTables(self._reversible, dict(zip(self._hoisted, hoisted, strict=True)))
        self._forwards_and_back(units, weights, tables)
        active = itertools.compress(self._hoisted, self._function.is_active)
        return function.reverse(slots, [tables.cotangents[node] for node in active])

    def _forwards_and_back(self, units: Units, weights: Array, tables: "_TapedTables") -> None:
        within, chunks = self._within, self._within.chunks(units)
        progress, start, start_tape = within.started(units, tables.evaluate)
        before = [progress.kept.copy()]
        for steps in chunks[:-1]:
            within.step.forward(within.stretch(units, steps)[1], progress, progress)
            before.append(progress.kept.copy())

        smoothed = None
        for steps in reversed(chunks):
            stretch = within.stretch(units, steps, tables.evaluate)[1]
            progress = Progress.of(before.pop())
            tape = within.step.forward(stretch, progress, progress)[1]
            if smoothed is None:
                smoothed = progress.kept * weights[:, None]
            tables.reverse(within.step.backward(stretch, tape, smoothed, smoothed))
        assert smoothed is not None
        *by_mass, _ = within.start.backward(
            start, start_tape, smoothed, np.empty((len(weights), 1))
        )
        tables.reverse(by_mass)


class _TapedTables:
    """It evaluates tables from the `hoisted` values, and gathers the cotangents of those."""

    def __init__(self, reversible: dict[Tables, ReversibleTables], hoisted: Values) -> None:
        self._reversible, self._hoisted = reversible, hoisted
        self.cotangents = {node: np.zeros(node.shape) for node in hoisted}
        self._evaluated: list[tuple[ReversibleTables, BoundTables, Slots, Array]] = []

    def evaluate(self, tables: Tables, inputs: Inputs, rows: Array, times: Array) -> Array:
        own = self._reversible[tables]
        bound = own.bind(inputs, rows, times)
        (table,), slots = bound.forward([self._hoisted[node] for node in own.hoisted])
        self._evaluated.append((own, bound, slots, table))
        return table

    def reverse(self, cotangents: Sequence[Array]) -> None:
        """From those of the tables that were evaluated last, which it then forgets."""
        for cotangent in reversed(cotangents):
            own, bound, slots, table = self._evaluated.pop()
            found = bound.reverse(slots, [summed_like(table, cotangent)])
            for node, term in zip(own.hoisted, found, strict=True):
                self.cotangents[node] += term
