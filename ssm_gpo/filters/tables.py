"""The values of graphs over points, units, steps and cases, which a recursion then reads."""

from collections.abc import Callable, Mapping, Sequence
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
from ssm_gpo.compiler.ir.grid import GridFunction
from ssm_gpo.compiler.ir.simplify import simplify
from ssm_gpo.compiler.numpy_code import NumpyFunction
from ssm_gpo.compiler.program import Graphs, Inputs, Values

# Points, units, steps and cases.
_N_AXES = 4


class Tables:
    """The values of some graphs over points, steps, and the cases that `fixed` lists."""

    def __init__(
        self, program: Graphs, outputs: Sequence[Node], fixed: Mapping[Node, Array] | None = None
    ) -> None:
        self._program, regular = program, program.fixed_length()
        self.cases = cases = {node: x[None, None, None] for node, x in (fixed or {}).items()}
        self.outputs = simplify(substitute(outputs, regular))
        self._function = GridFunction(self.outputs, _N_AXES, cases)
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
        tables = self._function(self.known(self.inputs, data, points, rows, times))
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
            self.outputs, _N_AXES, self.known(self.inputs, data, {}, rows, times)
        )
        return lambda cases: np.broadcast_to(
            function({free: cases[None, None]})[0][0, 0], (len(rows), cases.shape[1])
        )

    def _at_one_point(self, data: Inputs, points: Values, rows: Array, times: Array) -> list[Array]:
        symbols, by_parameters, rest = self._hoisted
        values = {**data.values, **{node: x[0] for node, x in points.items()}}
        values |= dict(zip(symbols, map(np.asarray, by_parameters(values, 1)), strict=True))
        known = self.known(rest.inputs, Inputs(values, data.timeline), {}, rows, times)
        return [x[:, 0] for x in rest(known)]

    @cached_property
    def _hoisted(self) -> tuple[list[Node], NumpyFunction, GridFunction]:
        """Symbols for what follows from the parameters alone, its code, and the rest of the graphs.

        At a single point, straight-line code is four times as fast as the grid.
        """
        later = [node for node in toposort(self.outputs) if node.level > Level.PARAMETER]
        used = dict.fromkeys([*self.outputs, *(x for node in later for x in node.inputs)])
        hoisted = [node for node in used if node.level == Level.PARAMETER]
        symbols = [placeholder_like(x) for x in hoisted]
        rest = substitute(self.outputs, dict(zip(hoisted, symbols, strict=True)))
        return symbols, NumpyFunction(hoisted, n_spread=0), GridFunction(rest, _N_AXES, self.cases)

    def known(
        self, nodes: list[Node], given: Inputs, points: Values, rows: Array, times: Array
    ) -> dict[Node, Array]:
        """The values of these inputs, each with all four axes. The arguments are those of `at`."""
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
