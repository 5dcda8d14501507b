"""Values for the kernel that depend on the row or the time, and that NumPy computes beforehand."""

import operator

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.graph import Level, Node, as_float, placeholder, substitute, toposort
from ssm_gpo.compiler.numpy_code import NumpyFunction
from ssm_gpo.compiler.program import Graphs, Inputs, Values

# So many floats are computed at once, which bounds the memory.
_CHUNK_FLOATS = 2**20


class Table:
    """One entry for each row; or, if `is_by_step`, for the start and then for each step."""

    def __init__(self, program: Graphs, node: Node, *, is_by_step: bool) -> None:
        self._program, self._is_by_step, self._size = program, is_by_step, node.size
        graph = toposort([node])
        self._columns = [x for x in program.columns.values() if x in graph]
        self._tables = [x for x in program.tables.values() if x in graph]
        others = [*program.arguments, *self._tables]
        self._inputs = [x for x in graph if x.op == "input" and x not in others]
        by_row = [program.t, program.dt, *self._columns]
        by_entry = [placeholder(x.shape, Level.PARTICLE) for x in by_row]
        outputs = substitute([as_float(node)], dict(zip(by_row, by_entry, strict=True)))
        self._function = NumpyFunction(outputs, by_entry)
        self._chunk = max(1, _CHUNK_FLOATS // sum(x.size for x in graph if x.level == Level.ROW))
        self._last: tuple[list[bytes], list[Array], Array] | None = None

    def whole(self, inputs: Inputs) -> Array:
        """It is computed again only if something that it depends on has changed."""
        (values, timeline), last = inputs, self._last
        clock = np.float64(timeline.start), timeline.times, timeline.counts, timeline.lengths
        key = [x.tobytes() for x in (*clock, *(values[x] for x in self._inputs))]
        # A table of covariates is too large to compare, and is never changed in place.
        tables = [values[x] for x in self._tables]
        if last is None or last[0] != key or not all(map(operator.is_, last[1], tables)):
            rows, times = np.arange(len(timeline)), timeline.times
            if self._is_by_step:
                rows, times, _ = timeline.all_steps
                rows, times = np.append(0, rows), np.append(timeline.start, times)
            last = self._last = key, tables, self.at(values, rows, times, timeline.lengths)
        return last[2]

    def at(self, values: Values, rows: Array, times: Array, lengths: Array) -> Array:
        """An entry for each of these `rows` and `times`. `lengths` has `dt` for all rows."""
        table, function = np.empty((len(rows), self._size)), self._function.bind(values)
        by_row = lengths, *(values[x] for x in self._columns)
        for start in range(0, len(rows), self._chunk):
            part = slice(start, start + self._chunk)
            with np.errstate(all="ignore"):
                arguments = times[part], *(x[rows[part]] for x in by_row)
                (result,) = function(None, len(rows[part]), 0, *arguments)
            table[part] = result.reshape(len(result), -1)
        return table
