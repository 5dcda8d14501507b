"""Array operations written with the graph's primitives, so that every backend has them."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ssm_gpo._types import Shape
from ssm_gpo.compiler.ir.graph import (
    Call,
    Draw,
    Node,
    apply,
    as_bool,
    as_float,
    constant,
    gather,
    make,
)
from ssm_gpo.compiler.ir.primitives import solved
from ssm_gpo.compiler.ir.semidefinite import INDEFINITE, mended_factor

_IDENTITIES = {"add": 0.0, "mul": 1.0, "max": -np.inf, "min": np.inf, "and": True, "or": False}
# A pivot this small, relative to its diagonal element, is rounding error.
_SINGULAR = 1e-13
# Shares of a variance: a ridge that outweighs rounding errors, and a pivot that is no more than
# that ridge, as earlier pivots have magnified it.
RIDGE, RIDGED_SINGULAR = 2e-14, 1e-12
# Up to so many stacked conditions are taken apart. More would swell the graph.
_FEW_CONDITIONS = 8


def where(condition: Any, if_true: Any, if_false: Any) -> Node:
    return apply("where", condition, if_true, if_false)


def standard_normal(shape: Shape) -> Node:
    """Fresh noise."""
    return make("draw", [], Draw("normal"), shape) if all(shape) else constant(np.zeros(shape))


def reshape(node: Node, shape: Shape) -> Node:
    return gather([node], node.positions.reshape(shape))


def broadcast(node: Node, shape: Shape) -> Node:
    return gather([node], np.broadcast_to(node.positions, shape))


def transpose(node: Node) -> Node:
    return gather([node], np.swapaxes(node.positions, -1, -2))


def diagonal(node: Node) -> Node:
    return gather([node], np.diagonal(node.positions, axis1=-2, axis2=-1))


def concatenate(nodes: Sequence[Node], axis: int = -1) -> Node:
    offsets = np.cumsum([0, *(node.size for node in nodes)])
    parts = [node.positions + offset for node, offset in zip(nodes, offsets, strict=False)]
    return gather(nodes, np.concatenate(parts, axis))


def stack(nodes: Sequence[Node]) -> Node:
    """Along a new last axis."""
    shape = np.broadcast_shapes(*(node.shape for node in nodes))
    return concatenate([broadcast(node, shape)[..., None] for node in nodes])


def flatten(nodes: Sequence[Node]) -> Node:
    return gather(nodes, np.arange(sum(node.size for node in nodes)))


def unflatten(vector: Node, shapes: Iterable[Shape]) -> list[Node]:
    parts, start = [], 0
    for shape in shapes:
        size = int(np.prod(shape))
        parts.append(reshape(vector[start : start + size], shape))
        start += size
    return parts


def take(source: Node, positions: Node) -> Node:
    """Elements of the flattened source. The positions must be in range."""
    return make("take", [as_float(flatten([source])), positions], None, positions.shape)


def scatter(values: Node, positions: Node, size: int) -> Node:
    """A vector of `size` zeros, with each of the values added at its position."""
    return make("scatter", [flatten([values]), flatten([positions])], None, (size,))


def reduce(name: str, node: Node, axes: Sequence[int] | None = (-1,)) -> Node:
    """Combine elements with the elementwise operation `name`; over every axis if None."""
    is_logical = name in ("and", "or")
    node = as_bool(node) if is_logical else as_float(node)
    if node.ndim == 0:
        return node
    axes = range(node.ndim) if axes is None else axes
    moved = np.moveaxis(node.positions, list(axes), list(range(-len(axes), 0)))
    shape = moved.shape[: node.ndim - len(axes)]
    if node.size == 0:
        return constant(np.full(shape, _IDENTITIES[name]))
    node = gather([node], moved.reshape(*shape, -1))
    is_few = node.shape[-1] <= _FEW_CONDITIONS
    if node.shape[-1] == 1 or (node.op == "gather" and is_logical and is_few):
        # Conditions that were only stacked to be combined can each be hoisted on their own.
        parts = [node[..., i] for i in range(node.shape[-1])]
        return functools.reduce(functools.partial(apply, name), parts)
    return make("reduce", [node], name, shape, is_logical)


def sum_to(node: Node, shape: Shape) -> Node:
    """Sum over the axes along which `shape` was broadcast to the node's."""
    padded = (1,) * (node.ndim - len(shape)) + shape
    axes = [axis for axis, length in enumerate(padded) if length != node.shape[axis]]
    return reshape(reduce("add", node, axes) if axes else node, shape)


def all_of(conditions: Iterable[Node]) -> Node:
    parts = (part for condition in conditions for part in _unrepeated(condition))
    scalars = sorted({reduce("and", part, None): None for part in parts}, key=lambda c: c.level)
    return functools.reduce(functools.partial(apply, "and"), scalars, constant(True))


def _unrepeated(node: Node) -> list[Node]:
    """The elements of a node once each, and apart if they come from different nodes."""
    if node.op != "gather":
        return [node]
    used, parts = np.unique(node.attribute), []
    for source in node.inputs:
        own = used[(used >= 0) & (used < source.size)]
        parts.append(source if len(own) == source.size else gather([source], own))
        used = used - source.size
    return parts


def accumulate(name: str, node: Node) -> Node:
    """A running sum or product along the last axis."""
    totals = [as_float(node[..., 0])]
    for i in range(1, node.shape[-1]):
        totals.append(apply(name, totals[-1], node[..., i]))
    return stack(totals)


def logsumexp(node: Node) -> Node:
    peak = reduce("max", node)
    shift = where(apply("isinf", peak), 0.0, peak)
    # As log1p, so that simplification does not take this for the unstable form again.
    return shift + apply("log1p", reduce("add", apply("exp", node - shift[..., None])) - 1.0)


def matmul(left: Node, right: Node) -> Node:
    if left.shape[-1] != right.shape[-2]:
        raise ValueError(f"Matrices of shapes {left.shape} and {right.shape} cannot be multiplied.")
    batch = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
    shape = (*batch, left.shape[-2], right.shape[-1])
    if left.shape[-1] == 0:
        return constant(np.zeros(shape))
    if left.shape[-1] == 1:
        return left * right
    return make("matmul", [as_float(left), as_float(right)], None, shape)


def strong_mul(a: Node, b: Node) -> Node:
    """A product that is zero if either factor is, even if the other is infinite or NaN."""
    for factor, other in ((b, a), (a, b)):
        if _is_ordinary(factor):
            keeps_shape = np.broadcast_shapes(a.shape, b.shape) == other.shape
            if keeps_shape and factor.equals(1):
                return as_float(other)
            return -other if keeps_shape and factor.equals(-1) else other * factor
    return apply("strong_mul", a, b)


def strong_matmul(left: Node, right: Node) -> Node:
    """A product of matrices whose elements are multiplied as in `strong_mul`."""
    if left.shape[-1] == 1:
        return strong_mul(left, right)
    product = matmul(left, right)
    if _is_ordinary(left) or _is_ordinary(right):
        return product
    return make("strong_matmul", [as_float(left), as_float(right)], None, product.shape)


def _is_ordinary(node: Node) -> bool:
    """Whether every element is known to be finite and not zero."""
    return node.op == "constant" and bool(
        np.all(np.isfinite(node.attribute) & (node.attribute != 0))
    )


def inverse(matrix: Node) -> Node:
    """NaN for a matrix that is singular."""
    return make("call", [as_float(matrix)], _INVERSE, matrix.shape)


def inverse_cotangent(node: Node, cotangent: Node) -> Node:
    return -strong_matmul(transpose(node), strong_matmul(cotangent, transpose(node)))


def matvec(matrix: Node, vector: Node) -> Node:
    return matmul(matrix, vector[..., None])[..., 0]


def cholesky(matrix: Node) -> Node:
    """The lower factor. A singular direction gives a zero column, and a negative one NaN."""
    size = matrix.shape[-1]
    if size == 1:
        return _eliminated(matrix, _SINGULAR, _SINGULAR)
    if matrix.is_batched:
        # The kernel has no eigenvalues. A ridge keeps rounding from making a pivot negative.
        ridged = matrix * (1.0 + RIDGE * np.eye(size))
        return _eliminated(ridged, RIDGED_SINGULAR, INDEFINITE)
    inputs = [as_float(matrix), _eliminated(matrix, _SINGULAR, _SINGULAR)]
    return make("call", inputs, _CHOLESKY, matrix.shape)


def _cholesky_cotangent(factor: Node, cotangent: Node) -> Node:
    """The transpose of dL = M Phi(M^-1 dA M^-T) D, for a matrix A of fixed rank.

    M is L with ones on the diagonal of its zero columns, and D drops those columns. Phi takes the
    lower triangle and halves the diagonal (Murray 2016, who has the case of full rank).
    """
    identity = np.eye(factor.shape[-1])
    phi = constant(np.tril(np.ones_like(identity)) - identity / 2)
    is_zero = apply("eq", diagonal(factor), 0.0)[..., None, :]
    # An upper triangle is inverted by plain substitution, with no pivoting.
    upper = transpose(factor + is_zero * identity)
    undone = inverse(upper)
    inner = strong_mul(strong_matmul(upper, where(is_zero, 0.0, cotangent)), phi)
    whole = strong_matmul(undone, strong_matmul(inner, transpose(undone)))
    # Only the lower triangle of A is read.
    return strong_mul(whole + transpose(whole), phi)


def _eliminated(matrix: Node, above: float, below: float) -> Node:
    """Cholesky's algorithm. A pivot counts as zero up to these shares of its variance."""
    size, scales = matrix.shape[-1], diagonal(matrix)
    remainder, columns = matrix, []
    for j in range(size):
        column, pivot, scale = remainder[..., :, 0], remainder[..., :1, 0], scales[..., j : j + 1]
        negligible = above * scale
        is_rounding = reduce("and", column * column <= negligible * scales[..., j:])[..., None]
        is_singular = (pivot <= negligible) & (pivot >= -below * scale) & is_rounding
        root = apply("sqrt", where(pivot > 0.0, pivot, np.nan))
        column = where(is_singular, 0.0, column / root)
        columns.append(concatenate([constant(np.zeros((*matrix.shape[:-2], j))), column]))
        remainder = remainder[..., 1:, 1:] - column[..., 1:, None] * column[..., None, 1:]
    return stack(columns)


def solve_lower(lower: Node, right: Node) -> Node:
    """X such that lower @ X = right, for matrices."""
    size = lower.shape[-1]
    if lower.level < right.level:
        # The inverse is hoisted, and one product remains.
        return matmul(_substitute_forward(lower, constant(np.eye(size))), right)
    return _substitute_forward(lower, right)


def _substitute_forward(lower: Node, right: Node) -> Node:
    rows = []
    for j in range(lower.shape[-1]):
        rows.append(right[..., 0, :] / lower[..., j, j, None])
        right = right[..., 1:, :] - lower[..., j + 1 :, j, None] * rows[-1][..., None, :]
    return transpose(stack(rows))


_INVERSE = Call(
    "inverse", lambda _rng, _n, x: solved(x, np.eye(x.shape[-1])), rule=lambda _: inverse_cotangent
)
_CHOLESKY = Call(
    "cholesky",
    lambda _rng, _n, *arrays: mended_factor(*arrays),
    rule=lambda _: _cholesky_cotangent,
    ignored=frozenset([1]),
)
