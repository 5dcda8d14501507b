"""Operations that only move elements: reshaping, slicing, joining, indexing.

Running the operation on the elements' positions shows where each one goes, so no rule depends on
how a PyTensor version encodes its indices.
"""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.algebra import broadcast, flatten, reduce, reshape, take, where
from ssm_gpo.compiler.ir.graph import Node, apply, as_float, constant, gather
from ssm_gpo.compiler.lowering.conditions import Conditions, as_scalars, joined, moved
from ssm_gpo.spec.graphs.questions import library_name
from ssm_gpo.spec.graphs.whole import UPDATING

_FIRST = slice(0, 1)
INDEXING = ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")
# Which inputs hold the elements. The others say where they go.
MOVED = {
    **dict.fromkeys(("MakeVector", "Join"), slice(None)),
    **dict.fromkeys(("Alloc", "DimShuffle", "ExtractDiag", "Repeat", "Reshape", "Split"), _FIRST),
    **dict.fromkeys(("JoinDims", "SplitDims"), _FIRST),
    **dict.fromkeys(INDEXING, _FIRST),
    **dict.fromkeys(UPDATING, slice(0, 2)),
}
# With one computed index, an update is written out for each value of it, up to this many elements.
_MAX_UPDATED = 1024

Lowered = tuple[list[Any], Conditions]


def perform(node: Any, values: Sequence[Any]) -> list[Array]:
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, list(values), storage)
    return [np.asarray(cell[0]) for cell in storage]


def as_argument(value: Any, variable: Any) -> Any:
    """A value in the type that PyTensor expects for `variable`."""
    value = value.attribute if isinstance(value, Node) else value
    return np.asarray(value).astype(variable.dtype) if hasattr(variable, "dtype") else value


def lower_slice(node: Any, inputs: list[Any]) -> Lowered | None:
    if library_name(node.op) != "MakeSlice" or any(map(_is_computed, inputs)):
        return None
    return [slice(*(int(x.attribute) if isinstance(x, Node) else x for x in inputs))], ()


def lower_rearrangement(node: Any, inputs: list[Any], incoming: list[Conditions]) -> Lowered | None:
    """None if this is not a rearrangement, or not one with a fixed shape."""
    name = library_name(node.op)
    if name not in MOVED:
        return None
    part = slice(1, None) if name == "Join" and not hasattr(node.op, "axis") else MOVED[name]
    slots = range(len(inputs))[part]
    indices = {i: incoming[i] for i in range(len(inputs)) if i not in slots}

    def move(sources: list[Node]) -> Lowered | None:
        values = list(inputs)
        values[part] = sources
        return _rearranged(node, values, part, indices)

    if (lowered := move(inputs[part])) is None:
        return None
    if len(node.outputs) > 1 or not slots:
        return lowered[0], as_scalars(joined(*incoming))
    carried = moved(inputs[part], incoming[part], lambda faults: move(faults)[0][0])  # type: ignore[index]
    return lowered[0], joined(lowered[1], carried)


def _is_computed(value: Any) -> bool:
    return isinstance(value, Node) and value.op != "constant"


def _rearranged(
    node: Any, inputs: list[Any], part: slice, incoming: dict[int, Conditions]
) -> Lowered | None:
    """`part` of the inputs hold the elements. `incoming` has the conditions on the others."""
    name, sources = library_name(node.op), inputs[part]
    if name == "MakeVector":
        return [flatten(sources)], ()
    offsets = np.cumsum([0, *(source.size for source in sources)])
    values = list(inputs)
    values[part] = [s.positions + offset for s, offset in zip(sources, offsets, strict=False)]
    computed = {i: inputs[i] for i in incoming if _is_computed(inputs[i])}
    for i in incoming:
        blank = np.zeros(inputs[i].shape) if i in computed else inputs[i]
        values[i] = as_argument(blank, node.inputs[i])
    if not computed:
        conditions = as_scalars(joined(*incoming.values()))
        return _at_fixed_positions(node, sources, values), conditions
    if name not in INDEXING + UPDATING or not computed.keys() <= index_axes(node).keys():
        return None
    values = [x.astype(np.int64) if i in computed else x for i, x in enumerate(values)]
    if name in INDEXING:
        return _lookup(node, sources[0], values, computed, incoming)
    return _computed_update(node, sources, values, computed, incoming)


def index_axes(node: Any) -> dict[int, int]:
    """For each input that is an index, and neither a mask nor the bound of a slice, its axis."""
    first = 2 if library_name(node.op) in UPDATING else 1
    slots, axis = iter(range(first, len(node.inputs))), 0
    axes: dict[int, int] = {}
    # Where there is an `idx_list`, it has a mark for each input, and holds the slices itself.
    for entry in getattr(node.op, "idx_list", None) or node.inputs[first:]:
        marks = (entry.start, entry.stop, entry.step) if isinstance(entry, slice) else (entry,)
        own = [next(slots) for mark in marks if mark is not None]
        dtype = "" if isinstance(entry, slice) else getattr(node.inputs[own[0]], "dtype", "")
        axes |= {own[0]: axis} if "int" in dtype else {}
        axis += node.inputs[own[0]].ndim if dtype == "bool" else 1
    return axes


def _at_fixed_positions(node: Any, sources: list[Node], values: list[Any]) -> list[Node]:
    if library_name(node.op) in UPDATING and not node.op.set_instead_of_inc:
        return [_incremented(node, sources[0], sources[1], values[2:])]
    return [gather(sources, positions) for positions in perform(node, values)]


def _wrapped(index: Node, length: int) -> tuple[Node, Node]:
    """A position from 0 that is safe to use, and whether the index was in range."""
    index = as_float(index)
    in_range = (index >= -length) & (index < length)
    return apply("floor", where(in_range, where(index < 0.0, index + length, index), 0.0)), in_range


def _computed_update(
    node: Any,
    sources: list[Node],
    values: list[Any],
    computed: dict[int, Node],
    incoming: dict[int, Conditions],
) -> Lowered | None:
    """As in `x[k].inc(1)`: the result for each k, and a choice among them."""
    (slot, index), *others = computed.items()
    if others or index.shape or not 0 < sources[0].size ** 2 <= _MAX_UPDATED:
        return None
    results: list[Node] = []
    with contextlib.suppress(IndexError):
        for k in range(sources[0].size):
            at_k = [*values[:slot], np.array(k), *values[slot + 1 :]]
            results += _at_fixed_positions(node, sources, at_k)
    position, in_range = _wrapped(index, len(results))
    result = results[0]
    for k, other in enumerate(results[1:], start=1):
        result = where(apply("eq", position, k), other, result)
    return [result], joined([in_range], as_scalars(joined(*incoming.values())))


def _incremented(node: Any, target: Node, amount: Node, indices: list[Any]) -> Node:
    def added(values: Array) -> Array:
        return perform(node, [np.zeros(target.shape, dtype=int), values, *indices])[0]

    if added(np.ones(amount.shape, dtype=int)).max(initial=0) <= 1:
        return target + gather([constant(0.0), amount], added(amount.positions + 1))
    # An index is repeated. A product with a matrix of counts would spread an infinity to all.
    units = np.eye(amount.size, dtype=int).reshape(amount.size, *amount.shape)
    counts = np.stack([added(unit).ravel() for unit in units], axis=-1)
    terms = np.zeros((target.size, counts.sum(axis=1).max()), dtype=int)
    for row, count in zip(terms, counts, strict=True):
        row[: count.sum()] = np.repeat(np.arange(1, amount.size + 1), count)
    return target + reshape(reduce("add", gather([constant(0.0), amount], terms)), target.shape)


def _lookup(
    node: Any,
    source: Node,
    values: list[Any],
    computed: dict[int, Node],
    incoming: dict[int, Conditions],
) -> Lowered | None:
    """Indices known only at run time. A position is linear in each, so two probes give the rule."""

    def probe(slot: int, index: Array) -> Array:
        return perform(node, [*values[:slot], index, *values[slot + 1 :]])[0]

    base = perform(node, values)[0]
    if base.size == 0:
        return None
    positions = constant(base)
    conditions = list(as_scalars(joined(*(incoming[i] for i in incoming if i not in computed))))
    for slot, index in computed.items():
        span = int((probe(slot, np.full(index.shape, -1)) - base).flat[0])
        stride = int((probe(slot, np.ones(index.shape, dtype=int)) - base).flat[0]) if span else 1
        safe, in_range = _wrapped(index, span // stride + 1)
        # Which element of the index each output uses, found one binary digit at a time.
        element = np.zeros_like(base)
        for bit in range((index.size - 1).bit_length()):
            element += (probe(slot, -(index.positions >> bit & 1)) != base) << bit
        positions = positions + gather([safe], element) * stride
        for mask in (in_range, *incoming[slot]):
            # Along an axis of length one, the probes cannot tell the elements apart.
            is_by_element = mask.size > 1 and span
            by_element = [gather([broadcast(mask, index.shape)], element)] if is_by_element else []
            conditions += by_element or as_scalars([mask])
    return [take(source, positions)], joined(conditions)
