"""What each primitive of the graph means, as a NumPy function.

A batched value has the particles on an extra leading axis. The others do not, and broadcast.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ssm_gpo._types import Array, Shape
from ssm_gpo.compiler.ir.elementwise import FUNCTIONS, has_nan

Function = Callable[..., Any]

# The arguments are valid: the graph has replaced those of particles that are to be discarded.
SAMPLERS: dict[str, Function] = {
    "normal": lambda rng, size: rng.standard_normal(size),
    "uniform": lambda rng, size: rng.random(size),
    "gamma": lambda rng, size, shape: rng.standard_gamma(shape, size),
    "von_mises": lambda rng, size, concentration: rng.vonmises(0.0, concentration, size),
    "poisson": lambda rng, size, mean: rng.poisson(mean, size).astype(float),
    "binomial": lambda rng, size, n, p: rng.binomial(n.astype(np.int64), p, size).astype(float),
}
# The longest last axis that a Python loop reduces faster than NumPy does.
_SHORT_AXIS = 8


def implementation(node: Any) -> Function:
    """A function of the inputs' values. For `draw` and `call`, a generator and n come first."""
    if node.op in FUNCTIONS:
        return _aligned(FUNCTIONS[node.op], node, leading=0)
    return _BUILDERS[node.op](node)


def needs_alignment(node: Any) -> bool:
    """Whether a batched input has too few axes to broadcast against the others."""
    return any(parent.is_batched and parent.ndim < node.ndim for parent in node.inputs)


def _aligned(function: Function, node: Any, leading: int) -> Function:
    if not needs_alignment(node):
        return function
    keys = [
        (slice(None), *[None] * (node.ndim - parent.ndim)) if parent.is_batched else ()
        for parent in node.inputs
    ]

    def aligned(*arguments: Any) -> Array:
        values = (value[key] for value, key in zip(arguments[leading:], keys, strict=True))
        return function(*arguments[:leading], *values)

    return aligned


def _gather(node: Any) -> Function:
    positions, parents = node.attribute, node.inputs
    if len(parents) == 1 and np.array_equal(positions.ravel(), np.arange(parents[0].size)):
        shape = (-1, *node.shape) if node.is_batched else node.shape
        return lambda value: value.reshape(shape)
    if not node.is_batched and len(parents) == 1:
        return lambda value: value.ravel()[positions]
    if not node.is_batched:
        return lambda *values: np.concatenate(values, axis=None)[positions]
    if len(parents) == 1:
        key = int(positions) if positions.ndim == 0 else positions
        return lambda value: value.reshape(len(value), -1)[:, key]
    first_batched = next(i for i, parent in enumerate(parents) if parent.is_batched)
    edges = np.cumsum([0, *(parent.size for parent in parents)]).tolist()
    is_join = np.array_equal(positions.ravel(), np.arange(edges[-1]))

    def gather(*values: Array) -> Array:
        pool = np.empty((len(values[first_batched]), edges[-1]), bool if node.is_bool else float)
        for value, start, stop in zip(values, edges, edges[1:], strict=False):
            pool[:, start:stop] = value.reshape(-1, stop - start)
        return pool.reshape(-1, *node.shape) if is_join else pool[:, positions]

    return gather


def _take(node: Any) -> Function:
    table, positions = node.inputs
    if not table.is_batched:
        return lambda values, where: values[where.astype(np.intp)]
    if not positions.is_batched:
        return lambda values, where: values[:, where.astype(np.intp)]
    rows = (-1, *[1] * positions.ndim)
    return lambda values, where: values[np.arange(len(values)).reshape(rows), where.astype(np.intp)]


def scattered(values: Array, positions: Array, size: int) -> Array:
    """The sums of the values at each position, along the last axis. The other axes broadcast."""
    values, positions = np.broadcast_arrays(values, positions.astype(np.intp))
    batch = values.shape[:-1]
    starts = size * np.arange(math.prod(batch)).reshape(*batch, 1)
    sums = np.bincount((starts + positions).ravel(), values.ravel(), starts.size * size)
    return sums.reshape(*batch, size)


def strong_product(left: Array, right: Array) -> Array:
    """Of matrices, where zero times anything is zero."""
    product = left @ right
    if not has_nan(product):
        return product
    is_left_finite, is_right_finite = np.isfinite(left), np.isfinite(right)
    n_not_finite = (1.0 - is_left_finite) @ (right != 0) + (left != 0) @ (1.0 - is_right_finite)
    finite = np.where(is_left_finite, left, 0.0) @ np.where(is_right_finite, right, 0.0)
    return np.where(n_not_finite > 0, product, finite)


def solved(matrices: Array, right: Array) -> Array:
    """X such that matrices @ X = right. It is NaN for those that are singular."""
    try:
        return np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        is_singular = (np.linalg.slogdet(matrices).sign == 0)[..., None, None]
        regular = np.where(is_singular, np.eye(matrices.shape[-1]), matrices)
        return np.where(is_singular, np.nan, np.linalg.solve(regular, right))


def _reduce(node: Any) -> Function:
    ufunc, length = FUNCTIONS[node.attribute], node.inputs[0].shape[-1]
    if not node.is_batched or length > _SHORT_AXIS:
        return partial(ufunc.reduce, axis=-1)

    def reduce(value: Array) -> Array:
        result = value[..., 0]
        for i in range(1, length):
            result = ufunc(result, value[..., i])
        return result

    return reduce


def _matmul(node: Any) -> Function:
    left, right = node.inputs
    if node.ndim == 2 and not left.is_batched and right.is_batched and right.shape[-1] == 1:
        return lambda a, b: (b[..., 0] @ a.T)[..., None]
    return _aligned(np.matmul, node, leading=0)


def _draw(node: Any) -> Function:
    sampler, shape = SAMPLERS[node.attribute.distribution], node.shape
    return _aligned(lambda rng, n, *values: sampler(rng, (n, *shape), *values), node, leading=2)


def _call(node: Any) -> Function:
    function = node.attribute.function
    if not node.is_batched:
        return lambda rng, n, *values: function(rng, None, *values)
    shapes = [parent.shape for parent in node.inputs]
    return lambda rng, n, *values: function(rng, n, *map(partial(spread, n), values, shapes))


def spread(n: int, value: Array, shape: Shape) -> Array:
    """A value for each of `n` particles, whether or not it differs between them."""
    return np.broadcast_to(value, (n, *shape))


_BUILDERS: dict[str, Callable[[Any], Function]] = {
    "gather": _gather,
    "take": _take,
    "scatter": lambda node: partial(scattered, size=node.size),
    "reduce": _reduce,
    "strong_matmul": lambda node: _aligned(strong_product, node, leading=0),
    "matmul": _matmul,
    "draw": _draw,
    "call": _call,
}
