"""Write a graph as code on lanes, with every small array unrolled into its elements."""

import functools
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from ssm_gpo._errors import NotApplicableError
from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.graph import Level, Node, toposort
from ssm_gpo.compiler.native.draws import SAMPLERS
from ssm_gpo.compiler.native.functions import FUNCTIONS
from ssm_gpo.compiler.native.lanes import FLOATS, INTEGERS, MASK, Function, Lanes, lane_by_lane

# Compile time grows faster than the code does, and NumPy is at home with large arrays.
MAX_OPERATIONS = 3000
# A table up to this long is searched by comparisons, which beats loading lane by lane.
_SHORT_TABLE = 8
# More work than this for a row is done for all the rows at once, by NumPy.
_MAX_ROW_OPERATIONS = 200


def is_hoisted(node: Node) -> bool:
    """Whether NumPy computes this once for each parameter value, outside the kernel."""
    return node.level <= Level.PARAMETER


def tabulated(outputs: list[Node]) -> list[Node]:
    """What depends on the row or the time alone, and is better left to NumPy than to the kernel."""

    def is_call(node: Node) -> bool:
        return node.op == "call" and node.level == Level.ROW

    def work(nodes: list[Node]) -> list[Node]:
        return toposort(nodes, stop=lambda node: is_hoisted(node) or is_call(node))

    batched = [node for node in work(outputs) if node.is_batched]
    used = dict.fromkeys([*outputs, *(parent for node in batched for parent in node.inputs)])
    shared = [node for node in used if node.level == Level.ROW]
    costly = [node for node in shared if sum(map(_cost, work([node]))) > _MAX_ROW_OPERATIONS]
    rest = toposort(outputs, stop=lambda node: is_hoisted(node) or is_call(node) or node in costly)
    return [node for node in rest if is_call(node) or node in costly]


def check_calls(outputs: list[Node]) -> None:
    for node in toposort(outputs, stop=lambda node: not node.is_batched):
        if node.op == "call" and node.is_batched:
            raise NotApplicableError(f"the kernel has no code for {node.attribute.description}")


def check_supported(outputs: list[Node], tables: Collection[Node]) -> None:
    check_calls(outputs)
    nodes = toposort(outputs, stop=lambda node: is_hoisted(node) or node in tables)
    count = sum(_cost(node) for node in nodes if node not in tables)
    if count > MAX_OPERATIONS:
        raise NotApplicableError(
            f"a step has {count:,} scalar operations, and the kernel's limit is {MAX_OPERATIONS:,}"
        )


def disagreement(subject: str) -> NotApplicableError:
    """For machine code that has failed the self-check."""
    return NotApplicableError(
        f"on this processor, the kernel's code for {subject} disagrees with NumPy's"
    )


def _cost(node: Node) -> int:
    """The scalar operations that unrolling makes of it."""
    if (
        node.op in ("gather", "call")
        or is_hoisted(node)
        or (node.op == "input" and not node.is_batched)
    ):
        return 0
    is_searched = node.op == "take" and not is_hoisted(node.inputs[0])
    is_sum = node.op in ("matmul", "strong_matmul", "reduce", "scatter")
    return node.size * (node.inputs[0].shape[-1] if is_searched or is_sum else 1)


def elements(shape: tuple[int, ...], element: Callable[[int], Lanes]) -> Array:
    array = np.empty(int(np.prod(shape)), dtype=object)
    array[:] = [element(i) for i in range(array.size)]
    return array.reshape(shape)


class Unroller:
    """`offsets` grows with the place, among the constants, of each hoisted node that is used.

    The caller gives each input its `values`, or the `addresses` of its elements in memory.
    """

    def __init__(self, function: Function, constants: str, offsets: dict[Node, int]) -> None:
        self.values: dict[Node, Array] = {}
        self.addresses: dict[Node, str] = {}
        self._function, self._constants, self._offsets = function, constants, offsets

    def write(self, outputs: list[Node], up_to: Level) -> None:
        """Write the code for what the outputs need, as far as a level."""
        for node in toposort(outputs, stop=self._is_known):
            if node.level <= up_to and not self._is_known(node):
                self.values[node] = self._compute(node)

    def get(self, node: Node) -> Array:
        if node in self.values:
            return self.values[node]
        # Loaded where it is used, which costs nothing and keeps the registers free.
        return elements(node.shape, functools.partial(self._stored_element, node))

    def _is_known(self, node: Node) -> bool:
        return node in self.values or self._is_stored(node)

    def _is_stored(self, node: Node) -> bool:
        return is_hoisted(node) or node in self.addresses

    def _address(self, node: Node) -> str:
        if node in self.addresses:
            return self.addresses[node]
        offset = self._offsets.setdefault(node, sum(other.size for other in self._offsets))
        return self._function.address(self._constants, offset)

    def _stored_element(self, node: Node, position: int) -> Lanes:
        function = self._function
        if node.op == "constant":
            return function.constant(
                node.attribute.flat[position], MASK if node.is_bool else FLOATS
            )
        value = function.splat(function.load_scalar("double", self._address(node), position))
        return value > 0.0 if node.is_bool else value

    def _compute(self, node: Node) -> Array:
        if node.op == "take":
            return _map(
                functools.partial(self._take, node.inputs[0]), node, [self.get(node.inputs[1])]
            )
        inputs = [self.get(parent) for parent in node.inputs]
        if node.op == "gather":
            pool = np.concatenate([value.ravel() for value in inputs])
            return pool[node.attribute.ravel()].reshape(node.shape)
        if node.op == "reduce":
            return _reduce(FUNCTIONS[node.attribute], inputs[0])
        if node.op == "scatter":
            return elements(node.shape, functools.partial(_sum_at, inputs[0], inputs[1]))
        if node.op in ("matmul", "strong_matmul"):
            left, right = (
                inputs[0][..., :, None, :],
                np.swapaxes(inputs[1], -1, -2)[..., None, :, :],
            )
            times = np.frompyfunc(FUNCTIONS["mul" if node.op == "matmul" else "strong_mul"], 2, 1)
            return _reduce(FUNCTIONS["add"], times(left, right))
        if node.op == "draw":
            sampler = SAMPLERS[node.attribute.distribution]
            return _map(functools.partial(sampler, self._function), node, inputs)
        return _map(FUNCTIONS[node.op], node, inputs)

    def _take(self, table: Node, position: Lanes) -> Lanes:
        if self._is_stored(table) and table.size > _SHORT_TABLE:
            load = functools.partial(self._function.load_scalar, "double", self._address(table))
            return lane_by_lane(load, as_index(position, table.size))
        result, *rest = self.get(table)
        for i, entry in enumerate(rest, start=1):
            result = position.equal(float(i)).select(entry, result)
        return result


def as_index(position: Lanes, size: int) -> Lanes:
    """The graph keeps positions in range. This holds even if a rewrite of it did not."""
    is_inside = (position >= 0.0) & (position < float(size))
    return is_inside.select(position, 0.0).convert("fptosi", INTEGERS)


def _map(function: Callable[..., Lanes], node: Node, inputs: list[Array]) -> Array:
    flat = [np.broadcast_to(value, node.shape).ravel() for value in inputs]
    return elements(node.shape, lambda i: function(*(value[i] for value in flat)))


def _sum_at(values: Array, positions: Array, position: int) -> Lanes:
    terms = (
        at.equal(float(position)).select(value, 0.0)
        for value, at in zip(values, positions, strict=True)
    )
    return functools.reduce(FUNCTIONS["add"], terms)


def _reduce(combine: Callable[[Any, Any], Lanes], value: Array) -> Array:
    rows = value.reshape(-1, value.shape[-1])
    return elements(value.shape[:-1], lambda i: functools.reduce(combine, rows[i]))
