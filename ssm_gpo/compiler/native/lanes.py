"""Write LLVM IR on vectors of particles with Python's operators.

The vectors are explicit, so the code is vectorised whatever the model and whatever a compiler's
heuristics would decide. No fast-math flag is set: infinities and NaN keep their meaning.
"""

import functools
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from ssm_gpo.compiler.native.processor import vector_width

WIDTH = vector_width()
# The kinds of lanes, by the type of one.
FLOATS, INTEGERS, SINGLES, SHORTS, MASK = "double", "i64", "float", "i32", "i1"
# Inlining saves a few cycles a call, and in a large model would cost seconds of compiling.
_MAX_INLINED = 16
_SAME_BITS = {FLOATS: INTEGERS, INTEGERS: FLOATS, SINGLES: SHORTS, SHORTS: SINGLES}


def literal(value: Any, scalar: str) -> str:
    if scalar in ("double", "float"):
        value = float(np.float32(value)) if scalar == "float" else value
        return f"0x{struct.pack('>d', value).hex().upper()}"
    if scalar == "i1":
        return "true" if value else "false"
    return str((int(value) + 2**63) % 2**64 - 2**63)


class Module:
    """Its vectors have `width` lanes. With one, LLVM makes scalar code of them."""

    def __init__(self, width: int = WIDTH) -> None:
        self.width = width
        self.definitions: dict[str, str] = {}
        self.n_inlined = 0

    def text(self) -> str:
        return "\n".join(self.definitions.values())


class Function:
    """The body of one function. `%random` points to the counter of the random stream."""

    def __init__(self, module: Module, name: str, header: str) -> None:
        self.module, self._name, self._header = module, name, header
        self._slots: list[str] = []
        self._lines: list[str] = []
        self._count = 0

    def fresh(self) -> str:
        self._count += 1
        return f"v{self._count}"

    def vector(self, kind: str) -> str:
        """The type of lanes of this kind."""
        return f"<{self.module.width} x {kind}>"

    def write(self, line: str) -> None:
        self._lines.append(line)

    def scalar(self, instruction: str) -> str:
        name = f"%{self.fresh()}"
        self.write(f"{name} = {instruction}")
        return name

    def lanes(self, instruction: str, kind: str = FLOATS) -> "Lanes":
        return Lanes(self, self.scalar(instruction), kind)

    def constant(self, value: Any, kind: str = FLOATS) -> "Lanes":
        if isinstance(value, Lanes):
            return value
        return Lanes(self, f"splat ({kind} {literal(value, kind)})", kind)

    def splat(self, scalar: str, kind: str = FLOATS) -> "Lanes":
        vector, zeros = self.vector(kind), f"{self.vector(SHORTS)} zeroinitializer"
        first = self.scalar(f"insertelement {vector} poison, {kind} {scalar}, i32 0")
        return self.lanes(f"shufflevector {vector} {first}, {vector} poison, {zeros}", kind)

    def address(self, pointer: str, offset: str | int) -> str:
        """Of the eight-byte element at `offset`."""
        return self.scalar(f"getelementptr i64, ptr {pointer}, i64 {offset}")

    def load_scalar(self, scalar: str, pointer: str, offset: str | int = 0) -> str:
        return self.scalar(f"load {scalar}, ptr {self.address(pointer, offset)}")

    def load(self, pointer: str, kind: str = FLOATS) -> "Lanes":
        return self.lanes(f"load {self.vector(kind)}, ptr {pointer}, align 8", kind)

    def store(self, pointer: str, value: "Lanes") -> None:
        self.write(f"store {value}, ptr {pointer}, align 8")

    def allocate(self, kind: str) -> str:
        name = f"%{self.fresh()}"
        self._slots.append(f"{name} = alloca {kind}")
        return name

    def variable(self, value: Any, kind: str = FLOATS) -> "Variable":
        value = self.constant(value, kind)
        variable = Variable(self, self.allocate(self.vector(value.kind)), value.kind)
        variable.set(value)
        return variable

    def declare(self, name: str, result: str, arguments: Sequence[str], traits: str = "") -> None:
        line = f"declare {result} @{name}({', '.join(arguments)}) {traits}"
        self.module.definitions.setdefault(name, line)

    @contextmanager
    def loop(self, condition: Callable[[], str], *, once: bool = False) -> Iterator[None]:
        """Run the body while the scalar condition holds, or with `once`, if it holds."""
        head, body, after = self.fresh(), self.fresh(), self.fresh()
        self.write(f"br label %{head}\n{head}:")
        self.write(f"br i1 {condition()}, label %{body}, label %{after}\n{body}:")
        yield
        self.write(f"br label %{after if once else head}\n{after}:")

    def only_if(self, condition: str) -> AbstractContextManager[None]:
        return self.loop(lambda: condition, once=True)

    def if_any(self, mask: "Lanes") -> AbstractContextManager[None]:
        return self.loop(mask.any, once=True)

    @contextmanager
    def blocks(self, length: str, stride: int = WIDTH) -> Iterator[str]:
        """Loop over particles a vector at a time, giving the position of each vector's first."""
        slot = self.allocate("i64")
        self.write(f"store i64 0, ptr {slot}")
        with self.loop(
            lambda: self.scalar(f"icmp slt i64 {self.load_scalar('i64', slot)}, {length}")
        ):
            position = self.load_scalar("i64", slot)
            yield position
            self.write(f"store i64 {self.scalar(f'add i64 {position}, {stride}')}, ptr {slot}")

    def finish(self, result: str) -> None:
        lines = [f"define {self._header} {{", *self._slots, *self._lines, f"ret {result}", "}"]
        self.module.definitions[self._name] = "\n".join(lines)


def _binary(floats: str, others: str = "", *, reflected: bool = False) -> Callable[..., "Lanes"]:
    def operator(self: "Lanes", other: Any) -> "Lanes":
        pair = [self, self.function.constant(other, self.kind)]
        left, right = reversed(pair) if reflected else pair
        instruction = floats if self.kind in (FLOATS, SINGLES) else others
        kind = MASK if instruction.startswith("fcmp") else self.kind
        return self.function.lanes(f"{instruction} {left}, {right.name}", kind)

    return operator


@dataclass(frozen=True, eq=False)
class Lanes:
    """One value for each particle of a vector."""

    function: Function
    name: str
    kind: str

    __add__ = __radd__ = _binary("fadd", "add")
    __mul__ = __rmul__ = _binary("fmul", "mul")
    __sub__, __rsub__ = _binary("fsub", "sub"), _binary("fsub", "sub", reflected=True)
    __truediv__, __rtruediv__ = _binary("fdiv"), _binary("fdiv", reflected=True)
    __lt__, __le__, __gt__, __ge__ = (_binary(f"fcmp o{c}") for c in ("lt", "le", "gt", "ge"))
    __and__, __or__, __xor__ = (_binary("", name) for name in ("and", "or", "xor"))
    __lshift__, __rshift__ = _binary("", "shl"), _binary("", "lshr")
    equal, unequal, remainder = _binary("fcmp oeq"), _binary("fcmp une"), _binary("frem")

    def __str__(self) -> str:
        return f"{self.function.vector(self.kind)} {self.name}"

    def __neg__(self) -> "Lanes":
        return self.function.lanes(f"fneg {self}")

    def __invert__(self) -> "Lanes":
        return self ^ -1

    def __abs__(self) -> "Lanes":
        return self.intrinsic("fabs")

    def select(self, if_true: Any, if_false: Any) -> "Lanes":
        kind = next((x.kind for x in (if_true, if_false) if isinstance(x, Lanes)), FLOATS)
        a, b = (self.function.constant(x, kind) for x in (if_true, if_false))
        return self.function.lanes(f"select {self}, {a}, {b}", kind)

    def convert(self, instruction: str, kind: str) -> "Lanes":
        return self.function.lanes(f"{instruction} {self} to {self.function.vector(kind)}", kind)

    def reinterpret(self) -> "Lanes":
        """Floats as their bits, or bits as floats."""
        return self.convert("bitcast", _SAME_BITS[self.kind])

    def intrinsic(self, name: str, *others: Any) -> "Lanes":
        function, kind, vector = self.function, self.kind, self.function.vector(self.kind)
        arguments = [self, *(function.constant(other, kind) for other in others)]
        full_name = f"llvm.{name}.v{function.module.width}f{64 if kind == FLOATS else 32}"
        function.declare(full_name, vector, [vector] * len(arguments))
        return function.lanes(f"call {vector} @{full_name}({', '.join(map(str, arguments))})", kind)

    def any(self) -> str:
        integer = f"i{self.function.module.width}"
        bits = self.function.scalar(f"bitcast {self} to {integer}")
        return self.function.scalar(f"icmp ne {integer} {bits}, 0")

    def lane(self, position: int) -> str:
        return self.function.scalar(f"extractelement {self}, i32 {position}")

    def rotated(self, distance: int) -> "Lanes":
        width = self.function.module.width
        order = ", ".join(f"i32 {(i + distance) % width}" for i in range(width))
        return self.function.lanes(f"shufflevector {self}, {self}, <{width} x i32> <{order}>")

    def fold(self, combine: Callable[["Lanes", "Lanes"], "Lanes"]) -> "Lanes":
        """Combine all the lanes, and leave the result in each."""
        result, distance = self, self.function.module.width // 2
        while distance:
            result, distance = combine(result, result.rotated(distance)), distance // 2
        return result


@dataclass(frozen=True)
class Variable:
    """Lanes that a loop or a branch changes."""

    function: Function
    pointer: str
    kind: str

    def get(self) -> Lanes:
        return self.function.load(self.pointer, self.kind)

    def set(self, value: Lanes, where: Lanes | None = None) -> None:
        self.function.store(
            self.pointer, value if where is None else where.select(value, self.get())
        )


def lane_by_lane(compute: Callable[..., str], *arguments: Lanes) -> Lanes:
    """For what has no vector form. `compute` writes the scalar code for one lane."""
    function = arguments[0].function
    result = function.constant(0.0)
    for i in range(function.module.width):
        value = compute(*(argument.lane(i) for argument in arguments))
        result = function.lanes(f"insertelement {result}, double {value}, i32 {i}")
    return result


def routine(*, inline: bool) -> Callable[[Callable[..., Lanes]], Callable[..., Lanes]]:
    """Define a function of float lanes once in a module, and call it wherever it is used."""

    def decorate(body: Callable[..., Lanes]) -> Callable[..., Lanes]:
        @functools.wraps(body)
        def call(*arguments: Lanes) -> Lanes:
            caller = arguments[0].function
            vector = caller.vector(FLOATS)
            is_inlined = inline and caller.module.n_inlined < _MAX_INLINED
            caller.module.n_inlined += is_inlined
            traits = "alwaysinline" if is_inlined else "noinline"
            name = f"ssm.{body.__name__}.{traits}"
            if name not in caller.module.definitions:
                names = [f"%a{i}" for i in range(len(arguments))]
                listed = "".join(f", {vector} {argument}" for argument in names)
                header = f"internal fastcc {vector} @{name}(ptr %random{listed}) nounwind {traits}"
                callee = Function(caller.module, name, header)
                callee.finish(str(body(*(Lanes(callee, argument, FLOATS) for argument in names))))
            passed = ", ".join(map(str, arguments))
            return caller.lanes(f"call fastcc {vector} @{name}(ptr %random, {passed})")

        return call

    return decorate
