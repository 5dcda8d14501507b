"""What each primitive of the graph means over a grid, as a NumPy function.

A value has the grid's axes first, of length one where it does not change along them. A value that
changes along none may also come without them.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ssm_gpo._types import Array, Shape
from ssm_gpo.compiler.ir.elementwise import FUNCTIONS
from ssm_gpo.compiler.ir.graph import Node
from ssm_gpo.compiler.ir.primitives import strong_product

Function = Callable[..., Array]

# NumPy starts its inner loop anew for each cell of the grid. Up to this length of the last axis,
# and from so many cells, a Python loop along that axis is faster.
_SHORT_AXIS, _MANY_CELLS = 8, 128
_BROADCASTING: dict[str, Function] = {"matmul": np.matmul, "strong_matmul": strong_product}


def grid_implementation(node: Node, leading: Sequence[int], n_axes: int) -> Function:
    """A function of the inputs' values, whose result has the `n_axes` of the grid.

    `leading` says how many axes of the grid each input comes with: all, or none. One has all.
    """
    if node.op == "constant":
        return functools.partial(node.attribute.reshape, (1,) * n_axes + node.shape)
    if node.op in FUNCTIONS or node.op in _BROADCASTING:
        return broadcasting(FUNCTIONS.get(node.op) or _BROADCASTING[node.op], node, leading)
    return _BUILDERS[node.op](node, leading, n_axes)


def broadcasting(function: Function, node: Node, leading: Sequence[int]) -> Function:
    """`function`, with each input's own axes lined up with the last of the node's."""
    keys = {
        i: (*[slice(None)] * n_axes, *[None] * (node.ndim - parent.ndim))
        for i, (parent, n_axes) in enumerate(zip(node.inputs, leading, strict=True))
        if n_axes and parent.ndim < node.ndim
    }

    def aligned(*values: Array) -> Array:
        arguments = list(values)
        for i, key in keys.items():
            arguments[i] = arguments[i][key]
        return function(*arguments)

    return aligned if keys else function


def flat_positions(table: Array, positions: Array, n_extra: int) -> Array:
    """Where `take` reads in the flattened `table`. `positions` have `n_extra` axes of their own."""
    whole = positions.astype(np.intp)
    return whole if table.size == table.shape[-1] else whole + _row_starts(table.shape, n_extra)


@functools.lru_cache(maxsize=32)
def _row_starts(shape: Shape, n_extra: int) -> Array:
    return np.arange(0, math.prod(shape), shape[-1]).reshape(shape[:-1] + (1,) * n_extra)


def _take(node: Node, leading: Sequence[int], n_axes: int) -> Function:
    n_extra, padding = node.ndim, (None,) * (n_axes - leading[1])
    return lambda table, where: table.take(flat_positions(table, where[padding], n_extra))


def _scatter(node: Node, leading: Sequence[int], _n_axes: int) -> Function:
    size = node.size

    def scatter(values: Array, positions: Array) -> Array:
        shape = (*_common_grid((values, positions), leading), size)
        places = positions.astype(np.intp) + _row_starts(shape, 1)
        if values.shape != places.shape:
            values = np.broadcast_to(values, places.shape)
        return np.bincount(places.ravel(), values.ravel(), math.prod(shape)).reshape(shape)

    return scatter


def _reduce(node: Node, _leading: Sequence[int], _n_axes: int) -> Function:
    ufunc, length = FUNCTIONS[node.attribute], node.inputs[0].shape[-1]

    def reduce(value: Array) -> Array:
        if length > 2 and (length > _SHORT_AXIS or value.size < _MANY_CELLS * length):
            return ufunc.reduce(value, axis=-1)
        result = value[..., 0]
        for i in range(1, length):
            result = ufunc(result, value[..., i])
        return result

    return reduce


def _gather(node: Node, leading: Sequence[int], n_axes: int) -> Function:
    positions, shape, size = node.attribute, node.shape, node.size
    if len(node.inputs) == 1:
        if np.array_equal(positions.ravel(), np.arange(node.inputs[0].size)):
            return lambda x: x.reshape(x.shape[:n_axes] + shape)
        return lambda x: x.reshape(*x.shape[:n_axes], -1).take(positions, axis=-1)

    # For each input: where its elements go, and which those are.
    copies, flat = [], positions.ravel()
    for parent in node.inputs:
        places = np.flatnonzero((flat >= 0) & (flat < parent.size))
        copies.append((_as_key(places), _as_key(flat[places])))
        flat = flat - parent.size

    def gather(*values: Array) -> Array:
        grid = _common_grid(values, leading)
        result = np.empty((*grid, size), np.result_type(*values))
        for value, n, (places, own) in zip(values, leading, copies, strict=True):
            result[..., places] = value.reshape(*value.shape[:n], -1)[..., own]
        return result.reshape(grid + shape)

    return gather


def _as_key(positions: Array) -> Any:
    """A slice if they follow one another, since NumPy takes that much faster."""
    is_run = len(positions) > 0 and bool(np.all(np.diff(positions) == 1))
    return slice(int(positions[0]), int(positions[-1]) + 1) if is_run else positions


def _call(node: Node, leading: Sequence[int], _n_axes: int) -> Function:
    function, shape, shapes = node.attribute.function, node.shape, [x.shape for x in node.inputs]

    def call(*values: Array) -> Array:
        grid = _common_grid(values, leading)
        n = math.prod(grid)
        cases = (
            np.broadcast_to(value, grid + own).reshape(n, *own)
            for value, own in zip(values, shapes, strict=True)
        )
        return np.reshape(function(None, n, *cases), grid + shape)

    return call


def _common_grid(values: Sequence[Array], leading: Sequence[int]) -> Shape:
    grids = [value.shape[:n] for value, n in zip(values, leading, strict=True) if n]
    return tuple(map(max, zip(*grids, strict=True)))


_BUILDERS: dict[str, Callable[[Node, Sequence[int], int], Function]] = {
    "take": _take,
    "scatter": _scatter,
    "reduce": _reduce,
    "gather": _gather,
    "call": _call,
}
