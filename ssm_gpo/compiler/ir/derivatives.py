"""Derivatives of a graph, as graphs: every backend can run them, and they can be taken again.

A tangent is the change in a node for some change in the sources. A cotangent is the derivative of
some scalar by a node. Both have the node's shape. The chain rule uses `strong_mul`, so a NaN or an
infinity in a branch that is not taken does not reach the result.
"""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ssm_gpo._errors import NotApplicableError
from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.algebra import (
    broadcast,
    concatenate,
    flatten,
    reduce,
    reshape,
    scatter,
    strong_matmul,
    strong_mul,
    sum_to,
    take,
    transpose,
    where,
)
from ssm_gpo.compiler.ir.differences import cotangent_by_differences
from ssm_gpo.compiler.ir.elementwise import OPERATIONS
from ssm_gpo.compiler.ir.graph import (
    CotangentRule,
    Node,
    apply,
    as_float,
    constant,
    gather,
    placeholder,
    substitute,
    toposort,
)

# Repeated positions are summed as rows of a table, unless padding would make it so much larger.
_MOST_PADDING = 4
_COUNTS = ("poisson", "binomial")


def pushforward(outputs: Sequence[Node], tangents: Mapping[Node, Node]) -> list[Node]:
    """Forward mode: the tangent of each output, given `tangents` of the sources.

    A source may be an inner node. Its tangent adds to whatever reaches it from other sources.
    """
    found = {source: broadcast(as_float(x), source.shape) for source, x in tangents.items()}
    for node, indices in _paths(outputs, tangents).items():
        incoming = {i: found[node.inputs[i]] for i in indices if node.inputs[i] in found}
        if incoming and (tangent := _tangent(node, incoming)) is not None:
            _add_to(found, node, tangent)
    return [found.get(node) or _zeros(node) for node in outputs]


def pullback(cotangents: Sequence[tuple[Node, Node]], sources: Sequence[Node]) -> list[Node]:
    """Reverse mode: the cotangent of each source, given pairs of an output and its cotangent.

    A source may be an inner node. One that the outputs do not depend on gets zeros.
    """
    found: dict[Node, Node] = {}
    for output, cotangent in cotangents:
        _add_to(found, output, broadcast(as_float(cotangent), output.shape))
    for node, indices in reversed(_paths(list(found), sources).items()):
        for i in indices if node in found else ():
            if (part := input_cotangent(node, i, found[node])) is not None:
                _add_to(found, node.inputs[i], part)
    return [found.get(node) or _zeros(node) for node in sources]


def input_cotangent(node: Node, index: int, cotangent: Node) -> Node | None:
    """What the `cotangent` of `node` adds to that of its input `index`. None if that is zero."""
    if not _is_differentiable(node, index) or cotangent.equals(0):
        return None
    parent = node.inputs[index]
    if node.op in OPERATIONS:
        product = _times_partial(node, index, cotangent)
        return product and sum_to(product, parent.shape)
    if node.op == "gather":
        return _ungathered(node, index, cotangent)
    if node.op == "take":
        return scatter(cotangent, node.inputs[1], parent.size)
    if node.op == "scatter":
        return take(cotangent, node.inputs[1])
    if node.op == "reduce":
        product = _times(cotangent[..., None], _reduction_partial(node))
        return product and broadcast(product, parent.shape)
    if node.op in ("matmul", "strong_matmul"):
        left, right = node.inputs
        factors = (transpose(left), cotangent) if index else (cotangent, transpose(right))
        return sum_to(strong_matmul(*factors), parent.shape)
    return _zero_if_unused(_call_rule(node, index)(node, cotangent), [cotangent])


def differenced(outputs: Sequence[Node], sources: Sequence[Node]) -> list[str]:
    """Descriptions of the calls between `sources` and `outputs` whose slopes are differences."""
    calls = (
        node.attribute
        for node, indices in _paths(outputs, sources).items()
        if node.op == "call" and any(node.attribute.rule(i) is None for i in indices)
    )
    return list(dict.fromkeys(call.description or call.name for call in calls))


def _is_differentiable(node: Node, index: int) -> bool:
    """False if the derivative by this input is zero wherever there is one."""
    if node.is_bool or node.inputs[index].is_bool:
        return False
    if node.op in OPERATIONS:
        return OPERATIONS[node.op].partial(index) is not None
    if node.op == "draw":
        return node.attribute.distribution not in _COUNTS
    if node.op == "call":
        return index not in node.attribute.ignored
    return index == 0 or node.op not in ("take", "scatter")


def _paths(outputs: Sequence[Node], sources: Iterable[Node]) -> dict[Node, list[int]]:
    """The nodes between sources and outputs, inputs first, each with the inputs that lead there."""
    reached, paths = set(sources), {}
    for node in toposort(outputs):
        indices = [i for i, parent in enumerate(node.inputs) if parent in reached]
        if indices := [i for i in indices if _is_differentiable(node, i)]:
            paths[node] = indices
            reached.add(node)
    needed = set(outputs)
    for node in reversed(paths):
        if node in needed:
            needed.update(node.inputs[i] for i in paths[node])
    return {node: indices for node, indices in paths.items() if node in needed}


def _tangent(node: Node, incoming: Mapping[int, Node]) -> Node | None:
    """Of one node, from those of its inputs, by their index."""
    if node.op == "gather":
        parts = [incoming.get(i) or _zeros(parent) for i, parent in enumerate(node.inputs)]
        return gather(parts, node.attribute)
    if node.op == "where":
        return broadcast(where(node.inputs[0], *(incoming.get(i, 0.0) for i in (1, 2))), node.shape)
    if node.op == "take":
        return take(incoming[0], node.inputs[1])
    if node.op == "scatter":
        return scatter(incoming[0], node.inputs[1], node.size)
    if node.op == "reduce":
        product = _times(incoming[0], _reduction_partial(node))
        return product and reduce("add", product)
    if node.op in ("call", "draw"):
        return _call_tangent(node, incoming)
    if node.op in OPERATIONS:
        terms = [x for i in incoming if (x := _times_partial(node, i, incoming[i])) is not None]
    else:
        left, right = node.inputs
        terms = [strong_matmul(*((left, x) if i else (x, right))) for i, x in incoming.items()]
    return broadcast(functools.reduce(_sum, terms), node.shape) if terms else None


class _Operations:
    """The `f` of the table of partial derivatives."""

    def __getattr__(self, name: str) -> Callable[..., Node]:
        return functools.partial(apply, name)


def _times_partial(node: Node, index: int, factor: Node) -> Node | None:
    partial: Any = OPERATIONS[node.op].partial(index)
    return _times(factor, constant(partial(_Operations(), node, *node.inputs)))


def _times(factor: Node, partial: Node) -> Node | None:
    if partial.equals(0) or factor.equals(0):
        return None
    if partial.op == "not":
        return where(partial.inputs[0], 0.0, factor)
    return where(partial, factor, 0.0) if partial.is_bool else strong_mul(factor, partial)


def _reduction_partial(node: Node) -> Node:
    """The derivative of a reduction by each of the elements that it combines."""
    (x,) = node.inputs
    if node.attribute == "add":
        return constant(1.0)
    if node.attribute == "mul":
        # Not the product over the element, which may be zero.
        return _product_of_earlier(x) * _product_of_earlier(x[..., ::-1])[..., ::-1]
    # Elements that tie for the extreme share it equally.
    is_extreme = apply("eq", x, node[..., None])
    return is_extreme / reduce("add", is_extreme)[..., None]


def _product_of_earlier(x: Node) -> Node:
    """For each element along the last axis, by doubling (Hillis and Steele 1986)."""

    def shifted(node: Node, by: int) -> Node:
        return concatenate([constant(np.ones((*x.shape[:-1], by))), node[..., :-by]])

    product = shifted(x, 1)
    for doubling in range((x.shape[-1] - 2).bit_length()):
        product = product * shifted(product, 2**doubling)
    return product


def _ungathered(node: Node, index: int, cotangent: Node) -> Node:
    """For each element of an input of `gather`, the sum of the cotangents of its copies."""
    parent = node.inputs[index]
    positions = node.attribute.ravel() - sum(x.size for x in node.inputs[:index])
    copies = np.flatnonzero((positions >= 0) & (positions < parent.size))
    copies = copies[np.argsort(positions[copies], kind="stable")]
    originals = positions[copies]
    counts = np.bincount(originals, minlength=parent.size)
    if counts.max() * parent.size > _MOST_PADDING * max(len(copies), parent.size):
        sums = scatter(gather([cotangent], copies), constant(originals), parent.size)
        return reshape(sums, parent.shape)
    # A row for each element lists its copies, and is filled up with the position of a zero.
    table = np.full((parent.size, counts.max()), cotangent.size)
    table[originals, np.arange(len(copies)) - (np.cumsum(counts) - counts)[originals]] = copies
    return reduce("add", gather([cotangent, constant(0.0)], table.reshape(*parent.shape, -1)))


def _call_rule(node: Node, index: int) -> CotangentRule:
    if node.op == "draw" or node.attribute.is_random:
        raise NotApplicableError("a random draw has no derivative by its arguments")
    return node.attribute.rule(index) or functools.partial(cotangent_by_differences, index)


def _call_tangent(node: Node, incoming: Mapping[int, Node]) -> Node:
    """A call has only a reverse rule. That is linear, and its transpose is the forward rule."""
    cotangent = placeholder(node.shape, node.level)
    pairs = [(_call_rule(node, i)(node, cotangent), tangent) for i, tangent in incoming.items()]
    (tangent,) = substitute(pullback(pairs, [cotangent]), {cotangent: _zeros(node)})
    return _zero_if_unused(tangent, list(incoming.values()))


def _zero_if_unused(result: Node, factors: Sequence[Node]) -> Node:
    """As `strong_mul`, for a result that is linear in the factors."""
    is_used = reduce("or", flatten(factors))
    return result if is_used.equals(True) else where(apply("isnan", result) & ~is_used, 0.0, result)


def _zeros(node: Node) -> Node:
    return constant(np.zeros(node.shape))


def _add_to(totals: dict[Node, Node], node: Node, term: Node) -> None:
    totals[node] = _sum(totals[node], term) if node in totals else term


def _sum(a: Node, b: Node) -> Node:
    """a + b. The cotangents of a node's slices do not overlap, and are joined in one `gather`."""
    if a.shape == b.shape and np.all((is_b := _known_zeros(a)) | _known_zeros(b)):
        return gather([a, b], np.where(is_b, b.positions + a.size, a.positions))
    return a - b.inputs[0] if b.op == "neg" else a + b


def _known_zeros(node: Node) -> Array:
    if node.op == "constant":
        return node.attribute == 0
    if node.op != "gather":
        return np.array(False)
    pool = [
        x.attribute.ravel() == 0 if x.op == "constant" else np.zeros(x.size, dtype=bool)
        for x in node.inputs
    ]
    return np.concatenate(pool)[node.attribute]
