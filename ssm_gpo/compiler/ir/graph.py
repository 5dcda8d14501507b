"""The compiler's own graph: a handful of primitives on float64 and boolean arrays.

A node describes the value for one particle. Its `level` says how often the value changes, which
is all that a backend needs to hoist work out of its loops. Integers are floats, exact up to 2^53.

Besides the elementwise operations there are:

- `constant` and `input`;
- `gather`: fixed positions out of the flattened inputs, which covers every kind of reshaping;
- `take`: computed positions out of a vector;
- `scatter`: the transpose of `take`, which adds each element of a vector at its computed position;
- `reduce` over the last axis, and `matmul` over the last two;
- `strong_matmul`, in which zero times anything is zero;
- `draw`: one of the primitive distributions;
- `call`: a Python function, for whatever has no primitive.
"""

import math
import threading
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from ssm_gpo._types import Array, Shape
from ssm_gpo.compiler.ir.elementwise import FUNCTIONS, LOGICAL, PREDICATES
from ssm_gpo.compiler.ir.primitives import implementation


class Level(IntEnum):
    CONSTANT = 0
    PARAMETER = 1
    ROW = 2
    PARTICLE = 3


def _operator(name: str, *, reflected: bool = False) -> Callable[["Node", Any], "Node"]:
    return lambda a, b: apply(name, b, a) if reflected else apply(name, a, b)


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    op: str
    inputs: tuple["Node", ...]
    attribute: Any
    shape: Shape
    is_bool: bool
    level: Level

    __array_ufunc__ = None
    __add__, __radd__ = _operator("add"), _operator("add", reflected=True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", reflected=True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", reflected=True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", reflected=True)
    __lt__, __le__, __gt__, __ge__ = map(_operator, ("lt", "le", "gt", "ge"))
    __and__, __or__ = _operator("and"), _operator("or")

    def __neg__(self) -> "Node":
        return apply("neg", self)

    def __invert__(self) -> "Node":
        return apply("not", self)

    def __getitem__(self, key: Any) -> "Node":
        return gather([self], self.positions[key])

    def __repr__(self) -> str:
        return f"<{self.op} {self.shape} {self.level.name.lower()}>"

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def positions(self) -> Array:
        return np.arange(self.size).reshape(self.shape)

    @property
    def is_batched(self) -> bool:
        return self.level == Level.PARTICLE

    def equals(self, value: float) -> bool:
        """Whether every element is known to be `value`."""
        return self.op == "constant" and bool(np.all(self.attribute == value))


@dataclass(frozen=True, eq=False)
class Draw:
    """Equal only to itself, so that two draws with the same arguments stay two."""

    distribution: str


# From a call's node and its cotangent, the cotangent of one of its inputs.
CotangentRule = Callable[[Node, Node], Node]


@dataclass(frozen=True, eq=False)
class Call:
    """`function(generator, n, *arrays)`; `n` is None, or the leading length of every array."""

    name: str
    function: Callable[..., Array]
    is_random: bool = False
    # For messages: the name, and where in the user's code it comes from.
    description: str = ""
    # Whether it stands for `pm.Flat`.
    is_flat: bool = False
    # Whether its shape was only seen at trial values, so that each call must confirm it.
    checks_shape: bool = False
    # The rule for the input with this index. With None, differences take its place.
    rule: Callable[[int], CotangentRule | None] = lambda _index: None
    # The inputs that have no cotangent, such as whole numbers.
    ignored: frozenset[int] = frozenset()
    # Whether it only passes on its first input, to give that a rule by the other inputs.
    only_has_rule: bool = False
    # The relative error of its results, which sets the step of those differences.
    rounding: float = float(np.finfo(float).eps)
    # The calls that take the differences, by input, so that each is made once.
    jacobians: dict[int, "Call"] = field(default_factory=dict)


_INTERNED: WeakValueDictionary[Hashable, Node] = WeakValueDictionary()
_INTERN_LOCK = threading.Lock()


def make(
    op: str, inputs: Sequence[Node], attribute: Any, shape: Shape, is_bool: bool = False
) -> Node:
    """Equal expressions are one node, and constant ones are evaluated here."""
    level = max((node.level for node in inputs), default=Level.CONSTANT)
    if op == "draw" or (op == "call" and attribute.is_random):
        level = Level.PARTICLE
    node = Node(op, tuple(inputs), attribute, tuple(shape), is_bool, level)
    if level == Level.CONSTANT and op != "constant":
        with np.errstate(all="ignore"):
            values = [parent.attribute for parent in inputs]
            context = (None, None) if op == "call" else ()
            return constant(np.broadcast_to(implementation(node)(*context, *values), shape))
    detail = attribute.tobytes() if isinstance(attribute, np.ndarray) else attribute
    with _INTERN_LOCK:
        return _INTERNED.setdefault((op, *map(id, inputs), detail, node.shape, is_bool), node)


def constant(value: Any) -> Node:
    if isinstance(value, Node):
        return value
    array = np.asarray(value)
    array = np.array(array, dtype=bool if array.dtype == bool else float, order="C")
    return make("constant", (), array, array.shape, array.dtype == bool)


def placeholder(shape: Shape, level: Level) -> Node:
    return Node("input", (), None, tuple(shape), False, level)


def placeholder_like(node: Node) -> Node:
    return Node("input", (), None, tuple(node.shape), node.is_bool, node.level)


def as_float(node: Node) -> Node:
    return make("float", [node], None, node.shape) if node.is_bool else node


def as_bool(node: Node) -> Node:
    return node if node.is_bool else apply("ne", node, 0.0)


def apply(name: str, *arguments: Any) -> Node:
    """An elementwise operation, with NumPy's broadcasting."""
    inputs = [constant(argument) for argument in arguments]
    shape = np.broadcast_shapes(*(node.shape for node in inputs))
    if name == "where":
        is_bool = inputs[1].is_bool and inputs[2].is_bool
        inputs = [as_bool(inputs[0]), *(n if is_bool else as_float(n) for n in inputs[1:])]
    else:
        is_bool = name in LOGICAL or name in PREDICATES
        inputs = [as_bool(node) if name in LOGICAL else as_float(node) for node in inputs]
    return make(name, inputs, None, shape, is_bool)


def gather(sources: Sequence[Node], positions: Any) -> Node:
    """The elements at `positions` of all the sources, flattened and joined."""
    positions = np.asarray(positions, dtype=np.int64)
    is_bool = all(source.is_bool for source in sources)
    if positions.size == 0:
        return constant(np.zeros(positions.shape, dtype=bool if is_bool else float))
    if len(sources) == 1 and (sources[0].op != "gather" or len(sources[0].inputs) == 1):
        # The commonest case by far, which needs no renumbering.
        (source,) = sources
        if source.op == "gather":
            return _gathered([*source.inputs], np.asarray(source.attribute.ravel()[positions]))
        return _gathered([source], positions.copy())
    kept: dict[Node, int] = {}
    compact, start = np.empty_like(positions), 0
    for source in sources:
        inside = (positions >= start) & (positions < start + source.size)
        if inside.any():
            is_nested = source.op == "gather"
            local = positions[inside] - start
            local = source.attribute.ravel()[local] if is_nested else local
            compact[inside] = _renumber(source.inputs if is_nested else [source], local, kept)
        start += source.size
    return _gathered(list(kept), compact)


def _gathered(inputs: list[Node], positions: Array) -> Node:
    is_whole = len(inputs) == 1 and positions.shape == inputs[0].shape
    if is_whole and np.array_equal(positions, inputs[0].positions):
        return inputs[0]
    if not all(node.is_bool for node in inputs):
        inputs = [as_float(node) for node in inputs]
    return make("gather", inputs, positions, positions.shape, inputs[0].is_bool)


def _renumber(sources: Sequence[Node], positions: Array, kept: dict[Node, int]) -> Array:
    """Positions among the sources that are used at all, which `kept` gathers with their offsets."""
    result, start = np.empty_like(positions), 0
    for source in sources:
        inside = (positions >= start) & (positions < start + source.size)
        if inside.any():
            offset = kept.setdefault(source, sum(node.size for node in kept))
            result[inside] = positions[inside] - start + offset
        start += source.size
    return result


def toposort(outputs: Iterable[Node], stop: Callable[[Node], bool] | None = None) -> list[Node]:
    """Every node that the outputs need, inputs first. Nothing behind a `stop` node is visited."""
    order: dict[Node, None] = {}
    pending = list(outputs)[::-1]
    while pending:
        node = pending[-1]
        is_leaf = node in order or (stop is not None and stop(node))
        missing = [] if is_leaf else [parent for parent in node.inputs if parent not in order]
        if missing:
            pending.extend(reversed(missing))
        else:
            order[pending.pop()] = None
    return list(order)


def rebuild(node: Node, inputs: Sequence[Node]) -> Node:
    if all(new is old for new, old in zip(inputs, node.inputs, strict=True)):
        return node
    if node.op == "gather":
        return gather(inputs, node.attribute)
    if node.op in FUNCTIONS and node.op != "float":
        return apply(node.op, *inputs)
    if not node.is_bool:
        inputs = inputs if node.op == "float" else [as_float(parent) for parent in inputs]
    return make(node.op, inputs, node.attribute, node.shape, node.is_bool)


def substitute(outputs: Sequence[Node], replacements: Mapping[Node, Node]) -> list[Node]:
    copies = dict(replacements)
    for node in toposort(outputs, stop=replacements.__contains__):
        if node not in copies:
            copies[node] = rebuild(node, [copies[parent] for parent in node.inputs])
    return [copies[node] for node in outputs]


def without_rules(outputs: Sequence[Node]) -> list[Node]:
    """The same values, without the calls that are only there for their derivatives."""
    copies: dict[Node, Node] = {}
    for node in toposort(outputs):
        inputs = [copies[parent] for parent in node.inputs]
        is_dropped = node.op == "call" and node.attribute.only_has_rule
        copies[node] = inputs[0] if is_dropped else rebuild(node, inputs)
    return [copies[node] for node in outputs]


def depends_on(outputs: Iterable[Node], sources: Iterable[Node]) -> bool:
    return not set(sources).isdisjoint(toposort(outputs))


def noise_of(outputs: Iterable[Node]) -> list[Node]:
    """The nodes that consume random numbers."""
    return [
        node
        for node in toposort(outputs)
        if node.op == "draw" or (node.op == "call" and node.attribute.is_random)
    ]
