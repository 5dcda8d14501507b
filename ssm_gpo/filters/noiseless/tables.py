"""The tables that the recursion reads, and the way back from them to the parameters.

They are computed in two rounds. The first is over points and units, and has what no row changes.
The second is over points and the entries of one stage in one chunk.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property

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
from ssm_gpo.compiler.program import Graphs, Values
from ssm_gpo.filters.noiseless.recursion import Recursion
from ssm_gpo.filters.noiseless.steps import Entries, Steps

_BY_POINT, _BY_ENTRY = Axes([0]), Axes([0, 1])


class Round:
    """Graphs over points and entries. `sources` has the inputs that change with the point."""

    def __init__(self, program: Graphs, outputs: list[Node], sources: dict[Node, Axes]) -> None:
        self._program, self.outputs, self.sources = program, outputs, list(sources)
        self._axes = dict.fromkeys(_varying_inputs(program), Axes([1])) | sources
        self._plain = ReversibleFunction(outputs, [], self._axes, 2)
        self._padding = [() if self._plain.axes_of(x) else (None, None) for x in outputs]

    def values(self, data: Values, steps: Steps, at: Entries, sources: list[Array]) -> list[Array]:
        known = dict(zip(self.sources, sources, strict=True))
        known |= self._data([x for x in self._plain.inputs if x not in known], data, steps, at)
        return self.padded(self._plain.bind(known).forward([])[0])

    def bind(self, data: Values, steps: Steps, at: Entries) -> "BoundRound":
        function = self.reversible
        return BoundRound(self, function.bind(self._data(function.inputs, data, steps, at)))

    @cached_property
    def reversible(self) -> ReversibleFunction:
        return ReversibleFunction(self.outputs, self.sources, self._axes, 2)

    def padded(self, outputs: Sequence[Array]) -> list[Array]:
        return [x[key] if key else x for x, key in zip(outputs, self._padding, strict=True)]

    def _data(
        self, nodes: list[Node], data: Values, steps: Steps, at: Entries
    ) -> dict[Node, Array]:
        program = self._program

        def value(node: Node) -> Array:
            if node is program.unit:
                return steps.positions[at.units][None]
            if node is program.t:
                return at.times[None]
            if node.level == Level.ROW:
                column = steps.timeline.lengths if node is program.dt else data[node]
                return column.take(at.rows, axis=0)[None]
            return data[node]

        return {node: value(node) for node in nodes}


class BoundRound:
    """A `Round` with its data, for a gradient."""

    def __init__(self, graphs: Round, function: BoundFunction) -> None:
        self._graphs, self._function = graphs, function
        self._active = np.flatnonzero(graphs.reversible.is_active).tolist()

    def forward(self, sources: list[Array]) -> tuple[list[Array], tuple[Slots, list[Array]]]:
        """The outputs, and the tape that `reverse` needs."""
        outputs, slots = self._function.forward(sources)
        outputs = self._graphs.padded(outputs)
        return outputs, (slots, outputs)

    def reverse(self, tape: tuple[Slots, list[Array]], found: dict[int, Array]) -> Sequence[Array]:
        """The sources' cotangents. `found` has those of the outputs that have one, by place."""
        slots, outputs = tape
        seeds = [found[i] if i in found else np.zeros(outputs[i].shape) for i in self._active]
        return self._function.reverse(slots, seeds)


class Tables:
    """For these `parameters`. The first round's last output is the start of the recursion.

    Attributes
    ----------
    first, later : the first round, and the second for each stage.
    point_floats, unit_floats : the first round's floats for each point, and for each unit of one.
    """

    def __init__(self, recursion: Recursion, parameters: Sequence[Node]) -> None:
        program, hoisted = recursion.program, dict[Node, int]()
        nodes = toposort([recursion.start, *(x for own in recursion.stages for x in own.tables)])
        on_parameters = _descendants(nodes, parameters)
        varying = _descendants(nodes, _varying_inputs(program))
        self.later, self._reads = [], []
        for stage in recursion.stages:
            by_row = (node for node in toposort(stage.tables) if node.level == Level.ROW)
            used = dict.fromkeys([*stage.tables, *(x for node in by_row for x in node.inputs)])
            read = [x for x in used if x.level == Level.PARAMETER and x in on_parameters]
            symbols = {x: placeholder_like(x) for x in read}
            sources = {symbols[x]: _BY_ENTRY if x in varying else _BY_POINT for x in read}
            self.later.append(Round(program, substitute(stage.tables, symbols), sources))
            self._reads.append([(hoisted.setdefault(x, len(hoisted)), x in varying) for x in read])
        outputs = [*hoisted, recursion.start]
        self.first = Round(program, outputs, dict.fromkeys(parameters, _BY_POINT))
        own = [node for node in toposort(outputs) if node in on_parameters]
        self.point_floats = sum(node.size for node in own if node not in varying)
        self.unit_floats = sum(node.size for node in own if node in varying) + recursion.start.size

    def sources(self, stage: int, hoisted: list[Array], at: Entries) -> list[Array]:
        """Those of a stage's round, from the outputs of the first."""
        reads = self._reads[stage]
        return [
            hoisted[i].take(at.units, axis=1) if by_unit else hoisted[i] for i, by_unit in reads
        ]

    def add_back(
        self, stage: int, cotangents: Sequence[Array], at: Entries, totals: dict[int, Array]
    ) -> None:
        """The transpose of `sources`. `totals` has a cotangent for each active output."""
        for (i, by_unit), cotangent in zip(self._reads[stage], cotangents, strict=True):
            if i not in totals or not cotangent.any():
                continue
            if by_unit:
                firsts = np.flatnonzero(np.diff(at.units, prepend=-1))
                totals[i][:, at.units[firsts]] += np.add.reduceat(cotangent, firsts, axis=1)
            else:
                totals[i] += cotangent


def step_floats(recursion: Recursion) -> int:
    """About how many floats the tables and the path have for each step of each point."""
    nodes = toposort(x for stage in recursion.stages for x in stage.tables)
    varying = _descendants(nodes, _varying_inputs(recursion.program)).intersection(nodes)
    return sum(node.size for node in varying) + len(recursion.stages) * recursion.start.size


def _varying_inputs(program: Graphs) -> list[Node]:
    """Those that differ between the entries of a table."""
    return [program.t, program.dt, *program.columns.values(), *filter(None, [program.unit])]


def _descendants(nodes: list[Node], sources: Iterable[Node]) -> set[Node]:
    """The sources, and those of the sorted `nodes` that depend on them."""
    found = set(sources)
    for node in nodes:
        if not found.isdisjoint(node.inputs):
            found.add(node)
    return found
