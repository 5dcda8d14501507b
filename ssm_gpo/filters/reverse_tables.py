"""An exact filter's tables at one value of the parameters, and the way back to the parameters."""

from collections.abc import Sequence
from dataclasses import replace

from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.graph import Level, Node, placeholder, substitute, toposort
from ssm_gpo.compiler.ir.grid_reverse import Axes, BoundFunction, ReversibleFunction, Slots
from ssm_gpo.compiler.program import Graphs, Inputs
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
        symbols = [replace(placeholder(x.shape, x.level), is_bool=x.is_bool) for x in self.hoisted]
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
