"""Operations that only move elements: reshaping, slicing, joining, indexing.

Running the operation on the elements' positions shows where each one goes, so no rule depends on
how a PyTensor version encodes its indices.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.algebra import flatten, matvec, reshape, take, where
from ssm_gpo.compiler.graph import Node, apply, constant, gather

_FIRST = slice(0, 1)
_INDEXING = ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")
_UPDATING = ("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1")
# Which inputs hold the elements. The others say where they go.
_MOVED = {
    **dict.fromkeys(("Alloc", "DimShuffle", "ExtractDiag", "Repeat", "Reshape", "Split"), _FIRST),
    **dict.fromkeys(("JoinDims", "SplitDims"), _FIRST),
    **dict.fromkeys(_INDEXING, _FIRST),
    **dict.fromkeys(_UPDATING, slice(0, 2)),
}

Lowered = tuple[list[Node], list[Node]]


def perform(node: Any, values: Sequence[Any]) -> list[Array]:
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, list(values), storage)
    return [np.asarray(cell[0]) for cell in storage]


def as_argument(value: Any, variable: Any) -> Any:
    """A value in the type that PyTensor expects for `variable`."""
    value = value.attribute if isinstance(value, Node) else value
    return np.asarray(value).astype(variable.dtype) if hasattr(variable, "dtype") else value


def lower_rearrangement(node: Any, inputs: list[Any]) -> Lowered | None:
    """The outputs and their conditions; None if this is not a rearrangement that can be fixed."""
    name = type(node.op).__name__
    if name == "MakeVector":
        return [flatten(inputs)], []
    if name == "Join":
        moved = slice(0 if hasattr(node.op, "axis") else 1, None)
    elif (moved := _MOVED.get(name, slice(0))) == slice(0):
        return None
    sources = inputs[moved]
    offsets = np.cumsum([0, *(source.size for source in sources)])
    values = list(inputs)
    values[moved] = [s.positions + offset for s, offset in zip(sources, offsets, strict=False)]
    computed = {}
    for i, (value, variable) in enumerate(zip(values, node.inputs, strict=True)):
        if isinstance(value, Node) and value.op != "constant":
            computed[i], values[i] = value, np.zeros(value.shape, dtype=int)
        elif isinstance(value, Node):
            values[i] = as_argument(value, variable)
    if computed:
        is_lookup = name in _INDEXING and not any(index.is_bool for index in computed.values())
        return _lookup(node, sources[0], values, computed) if is_lookup else None
    if name in _UPDATING and not node.op.set_instead_of_inc:
        return [_incremented(node, sources[0], sources[1], values[2:])], []
    return [gather(sources, positions) for positions in perform(node, values)], []


def _incremented(node: Any, target: Node, amount: Node, indices: list[Any]) -> Node:
    def added(values: Array) -> Array:
        return perform(node, [np.zeros(target.shape, dtype=int), values, *indices])[0]

    if added(np.ones(amount.shape, dtype=int)).max(initial=0) <= 1:
        return target + gather([constant(0.0), amount], added(amount.positions + 1))
    units = np.eye(amount.size, dtype=int).reshape(amount.size, *amount.shape)
    weights = np.stack([added(unit).ravel() for unit in units], axis=-1)
    return target + reshape(matvec(constant(weights), flatten([amount])), target.shape)


def _lookup(
    node: Any, source: Node, values: list[Any], computed: dict[int, Node]
) -> Lowered | None:
    """Indices known only at run time. A position is linear in each, so two probes give the rule."""

    def probe(slot: int, index: Array) -> Array:
        return perform(node, [*values[:slot], index, *values[slot + 1 :]])[0]

    base = perform(node, values)[0]
    positions, conditions = constant(base), []
    for slot, index in computed.items():
        last = probe(slot, np.full(index.shape, -1))
        if last.shape != base.shape or base.size == 0:
            return None  # The bound of a slice.
        span = int((last - base).flat[0])
        stride = int((probe(slot, np.ones(index.shape, dtype=int)) - base).flat[0]) if span else 1
        length = span // stride + 1
        in_range = (index >= -length) & (index < length)
        conditions.append(in_range)
        safe = where(in_range, where(index < 0.0, index + length, index), 0.0)
        # Which element of the index each output uses, found one binary digit at a time.
        element = np.zeros_like(base)
        for bit in range((index.size - 1).bit_length()):
            element += (probe(slot, -(index.positions >> bit & 1)) != base) << bit
        positions = positions + gather([apply("floor", safe)], element) * stride
    return [take(source, positions)], conditions
