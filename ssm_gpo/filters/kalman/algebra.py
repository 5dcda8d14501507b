"""The linear algebra under the Kalman filter: each operation in NumPy, and as loops for the kernel.

The kernel has no runtime, so nothing in it may allocate, as an expression of arrays would.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, overload, register_jitable, type_callable

from ssm_gpo._types import Array

# A sum that is this small beside its terms is rounding error, and is set to zero. Along a flat
# coordinate any such error would count as information, so the margin there is wide.
ROUNDING, FLAT_ROUNDING = 1e-14, 1e-9

_OPTIONS = {"error_model": "numpy", "boundscheck": False, "_nrt": False, "no_cfunc_wrapper": True}
Function = TypeVar("Function", bound=Callable[..., Any])


def portable(function: Function) -> Function:
    """Python runs this function as it is, and the kernel compiles it."""
    return register_jitable(**_OPTIONS)(function)


def on_kernel(in_numpy: Callable[..., Any], **options: Any) -> Callable[[Function], Function]:
    """The kernel runs the decorated function in place of this one."""

    def register(loops: Function) -> Function:
        overload(in_numpy, jit_options=_OPTIONS | options, strict=False)(lambda *_: loops)
        return loops

    return register


def view(memory: Any, start: int, shape: Any) -> Array:
    """An array of this shape, from the element `start` of an array that the kernel was passed."""
    return memory.reshape(-1)[start : start + math.prod(shape)].reshape(shape)


@type_callable(view)
def _view_type(_context: Any) -> Any:
    return lambda memory, start, shape: types.Array(memory.dtype, len(shape), "C")


@lower_builtin(view, types.CPointer, types.Integer, types.BaseTuple)
def _view_code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Numba's own `carray` needs its runtime."""
    pointer, start, shape = arguments
    lengths = cgutils.unpack_tuple(builder, shape)
    # Floats and integers alike have eight bytes.
    item_size = context.get_constant(types.intp, 8)
    strides = [item_size]
    for length in lengths[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    array = context.make_array(signature.return_type)(context, builder)
    data = builder.gep(pointer, [start])
    context.populate_array(
        array, data=data, shape=lengths, strides=strides, itemsize=item_size, meminfo=None
    )
    return array._getvalue()


def dot(a: Array, b: Array) -> Any:
    """Of `a` with as many of the first elements of `b`."""
    return a @ b[: len(a)]


# The sum may be taken in any order, so that it is vectorised. NaN and infinity keep their meaning.
@on_kernel(dot, fastmath={"reassoc"})
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


def copy(source: Array, target: Array) -> None:
    """Into the first elements of `target`."""
    target[: len(source)] = source


@on_kernel(copy)
def _copy(source: Array, target: Array) -> None:
    for i in range(len(source)):
        target[i] = source[i]


def copy_block(source: Array, target: Array) -> None:
    """As many of the first rows and columns of `source` as `target` has."""
    target[:] = source[: len(target), : target.shape[1]]


@on_kernel(copy_block)
def _copy_block(source: Array, target: Array) -> None:
    for i in range(len(target)):
        for c in range(target.shape[1]):
            target[i, c] = source[i, c]


def add_multiple(weight: float, source: Array, target: Array) -> None:
    """To the first elements of `target`."""
    target[: len(source)] += weight * source


@on_kernel(add_multiple)
def _add_multiple(weight: float, source: Array, target: Array) -> None:
    for i in range(len(source)):
        target[i] += weight * source[i]


def affine(shift: Array, weights: Array, source: Array, target: Array) -> None:
    """target = shift + weights @ source, with the shift added to each column."""
    target[:] = shift[:, None] + weights @ source[: weights.shape[1]]


@on_kernel(affine)
def _affine(shift: Array, weights: Array, source: Array, target: Array) -> None:
    for i in range(len(weights)):
        target[i] = shift[i]
        for j in range(weights.shape[1]):
            if weights[i, j] != 0.0:
                add_multiple(weights[i, j], source[j], target[i])


def combine_rows(weights: Array, matrix: Array, first: int, n_flat: int, width: int) -> None:
    """Write weights @ (the first rows) from the row `first` on, in the first `width` columns.

    Sums that cancel become exact zeros. The last row of `matrix` is scratch space.
    """
    rows = matrix[: weights.shape[1], :width]
    sums, terms = weights @ rows, np.abs(weights) @ np.abs(rows)
    terms[:, :n_flat] *= FLAT_ROUNDING / ROUNDING
    sums[np.abs(sums) < ROUNDING * terms] = 0.0
    matrix[first : first + len(weights), :width] = sums


@on_kernel(combine_rows)
def _combine_rows(weights: Array, matrix: Array, first: int, n_flat: int, width: int) -> None:
    terms = matrix[-1]
    for i in range(len(weights)):
        sums = matrix[first + i]
        for c in range(width):
            sums[c] = terms[c] = 0.0
        for j in range(weights.shape[1]):
            # A transition is mostly zeros, and so they cost nothing.
            weight, row = weights[i, j], matrix[j]
            if weight != 0.0:
                for c in range(width):
                    sums[c] += weight * row[c]
                    terms[c] += abs(weight * row[c])
        for c in range(width):
            if abs(sums[c]) < (FLAT_ROUNDING if c < n_flat else ROUNDING) * terms[c]:
                sums[c] = 0.0


def largest(vector: Array) -> int:
    """The place of the largest element in size, or of a NaN. It is -1 if all are zero."""
    return int(np.abs(vector).argmax()) if vector.any() else -1


@on_kernel(largest)
def _largest(vector: Array) -> int:
    place, size = -1, 0.0
    for i in range(len(vector)):
        if not abs(vector[i]) <= size:
            place, size = i, abs(vector[i])
    return place


def swap_columns(rows: Array, a: int, b: int) -> None:
    rows[:, a], rows[:, b] = rows[:, b], rows[:, a].copy()


@on_kernel(swap_columns)
def _swap_columns(rows: Array, a: int, b: int) -> None:
    for i in range(len(rows)):
        rows[i, a], rows[i, b] = rows[i, b], rows[i, a]


def reflect(rows: Array, first: int, normal: Array, weight: float, margin: float) -> None:
    """block -= weight (block @ normal) normal', for the block of columns from `first` on.

    An element that shrinks below `margin` of its size becomes an exact zero.
    """
    block = rows[:, first : first + len(normal)]
    reflected = block - (weight * (block @ normal))[:, None] * normal
    block[:] = np.where(np.abs(reflected) < margin * np.abs(block), 0.0, reflected)


@on_kernel(reflect)
def _reflect(rows: Array, first: int, normal: Array, weight: float, margin: float) -> None:
    for i in range(len(rows)):
        row = rows[i, first:]
        along = weight * dot(normal, row)
        if along != 0.0:
            for c in range(len(normal)):
                reflected = row[c] - along * normal[c]
                row[c] = 0.0 if abs(reflected) < margin * abs(row[c]) else reflected
