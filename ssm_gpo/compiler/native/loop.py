"""A `Loop` as one function of scalar machine code. It releases the GIL."""

import contextlib
import ctypes
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.algebra import flatten
from ssm_gpo.compiler.ir.evaluation import Reference
from ssm_gpo.compiler.ir.graph import Level, Node, as_float
from ssm_gpo.compiler.ir.primitives import spread
from ssm_gpo.compiler.loop import SKIPPED, Body, Loop, Memory, Schedule
from ssm_gpo.compiler.native import calling
from ssm_gpo.compiler.native.lanes import Function, Lanes, Module, Variable
from ssm_gpo.compiler.native.library import load_ir
from ssm_gpo.compiler.native.unroll import Unroller, as_index, check_calls, elements
from ssm_gpo.compiler.program import join, split

# The function's argument is a row of words. After these, each table and result has three: its
# address, and the floats from one point to the next and from one entry to the next.
_N_POINTS, _N_SERIES, _EDGES, _ENTRIES, _CARRIED, _CONSTANTS, _FIRST_ARRAY = range(7)
_FUNCTION = ctypes.CFUNCTYPE(None, ctypes.c_char_p)


class NativeLoop(Loop):
    def __init__(self, bodies: Sequence[Body], *, backwards: bool = False) -> None:
        super().__init__(bodies, backwards=backwards)
        check_calls([node for body in bodies for node in body.outputs])
        writer = _Writer(self)
        self._constants = as_float(flatten(list(writer.offsets))).attribute
        self._library = load_ir(writer.function.module.text())
        self._function = _FUNCTION(self._library.address("loop"))

    def __call__(self, schedule: Schedule, carried: Array, memories: Sequence[Memory]) -> None:
        # This list keeps any copies alive until the machine code is done with them.
        arrays = [
            x
            for tables, results in memories
            for x in (*(np.ascontiguousarray(table, float) for table in tables), *results)
        ]
        fixed = [*(np.ascontiguousarray(x, np.int64) for x in schedule), carried, self._constants]
        assert all(x.flags.c_contiguous and x.dtype == float for x in (carried, *arrays))
        words = [*carried.shape[:2], *map(calling.address_of, fixed)]
        for array in arrays:
            n_points, n_entries = array.shape[:2]
            by_point = array.size // n_points
            by_entry = by_point // n_entries if n_entries > 1 else 0
            words += [calling.address_of(array), by_point * (n_points > 1), by_entry]
        self._function(np.array(words, np.uint64).tobytes())

    def misses(self, stage: int, known: Mapping[Node, Array], n: int) -> Array:
        """For each output of a stage, whether its code and its graph differ at `n` known inputs."""
        body, entries = self.bodies[stage], np.full((1, len(self.bodies)), SKIPPED)
        memories = [
            Memory(*([np.zeros((n, 1, *x.shape)) for x in own] for own in (b.tables, b.terms)))
            for b in self.bodies
        ]
        known = {x: spread(n, known[x], x.shape) * 1.0 for x in (*body.carried, *body.tables)}
        entries[0, stage], (tables, results) = 0, memories[stage]
        for table, node in zip(tables, body.tables, strict=True):
            table[:, 0] = known[node]
        carried = np.ascontiguousarray(join([known[x] for x in body.carried]))
        self(Schedule(np.array([0, 1]), entries), carried[:, None], memories)
        found = [*split(carried, list(body.carried)), *(x[:, 0] for x in results)]
        return np.asarray(Reference.of(body.outputs, known, n).misses(found).any(axis=1))


class _Writer:
    """Writes the loops over points, series and steps, with the carried values in registers."""

    def __init__(self, loop: Loop) -> None:
        self.function = function = Function(Module(1), "loop", "void @loop(ptr %words) nounwind")
        self.offsets: dict[Node, int] = {}
        self._loop, self._width = loop, sum(node.size for node in loop.bodies[0].carried)
        function.write("%random = alloca i64")
        n_points, n_series = (self._word("i64", slot) for slot in (_N_POINTS, _N_SERIES))
        self._edges, self._entries, carried, self._constants = (
            self._word("ptr", slot) for slot in (_EDGES, _ENTRIES, _CARRIED, _CONSTANTS)
        )
        with function.blocks(n_points, stride=1) as point:
            arrays = self._arrays_at(point)
            with function.blocks(n_series, stride=1) as series:
                pair = function.scalar(f"add i64 {self._times(point, n_series)}, {series}")
                start = function.address(carried, self._times(pair, self._width))
                slots = [function.address(start, i) for i in range(self._width)]
                variables = [function.variable(function.load(slot)) for slot in slots]
                self._write_steps(series, variables, arrays)
                for slot, variable in zip(slots, variables, strict=True):
                    function.store(slot, variable.get())
        function.finish("void")

    def _word(self, kind: str, slot: int) -> str:
        return self.function.load_scalar(kind, "%words", slot)

    def _times(self, a: str, b: str | int) -> str:
        return self.function.scalar(f"mul i64 {a}, {b}")

    def _arrays_at(self, point: str) -> list[list[tuple[str, str]]]:
        """For each stage's tables and results: the point's first entry, and the entries' stride."""
        arrays: list[list[tuple[str, str]]] = []
        slot = _FIRST_ARRAY
        for body in self._loop.bodies:
            arrays.append([])
            for _ in (*body.tables, *body.terms):
                offset = self._times(point, self._word("i64", slot + 1))
                start = self.function.address(self._word("ptr", slot), offset)
                arrays[-1].append((start, self._word("i64", slot + 2)))
                slot += 3
        return arrays

    def _write_steps(
        self, series: str, carried: list[Variable], arrays: list[list[tuple[str, str]]]
    ) -> None:
        function, bodies = self.function, self._loop.bodies
        with self._steps_of(series) as step:
            entries = function.address(self._entries, self._times(step, len(bodies)))
            for stage in self._loop.ordered(range(len(bodies))):
                entry = function.load_scalar("i64", entries, stage)
                with function.only_if(function.scalar(f"icmp ne i64 {entry}, {SKIPPED}")):
                    addresses = [
                        function.address(start, self._times(entry, stride))
                        for start, stride in arrays[stage]
                    ]
                    self._write_body(bodies[stage], carried, addresses)

    @contextlib.contextmanager
    def _steps_of(self, series: str) -> Iterator[str]:
        function, own = self.function, self.function.address(self._edges, series)
        first, stop = (function.load_scalar("i64", own, i) for i in range(2))
        last = function.scalar(f"sub i64 {stop}, 1")
        with function.blocks(function.scalar(f"sub i64 {stop}, {first}"), stride=1) as count:
            origin = f"sub i64 {last}" if self._loop.backwards else f"add i64 {first}"
            yield function.scalar(f"{origin}, {count}")

    def _write_body(self, body: Body, carried: list[Variable], addresses: list[str]) -> None:
        function, old = self.function, iter(carried)
        unroller = Unroller(function, self._constants, self.offsets)
        unroller.addresses = dict(zip(body.tables, addresses, strict=False))
        for node in body.carried:
            unroller.values[node] = elements(node.shape, lambda _: next(old).get())

        def scalars(node: Node) -> Array:
            unroller.write([as_float(node)], up_to=Level.PARTICLE)
            return unroller.get(as_float(node)).ravel()

        def add(start: str, position: str | int, value: Lanes) -> None:
            slot = function.address(start, position)
            function.store(slot, function.load(slot) + value)

        new = [value for node in body.updates for value in scalars(node)]
        for start, term in zip(addresses[len(body.tables) :], body.terms, strict=True):
            for part in _summands(term):
                if part.op == "scatter":
                    # In place, so that a long result costs no more than a short one.
                    for value, position in zip(*map(scalars, part.inputs), strict=True):
                        add(start, as_index(position, part.size).lane(0), value)
                elif not part.equals(0):
                    for i, value in enumerate(scalars(part)):
                        add(start, i, value)
        for variable, value in zip(carried, new, strict=True):
            variable.set(value)


def _summands(term: Node) -> list[Node]:
    """Scatters, and the rest, that add up to the term."""
    scatters = []
    while term.op == "add" and all(x.shape == term.shape for x in term.inputs):
        rest, last = term.inputs
        if last.op != "scatter":
            break
        scatters.append(last)
        term = rest
    return [term, *scatters]
