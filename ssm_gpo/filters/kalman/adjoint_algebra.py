"""The further linear algebra of the reverse pass, in the two forms that `algebra.py` has."""

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.filters.kalman.algebra import add_multiple, dot, on_kernel, reflect


def reflect_and_add(
    rows: Array, first: int, normal: Array, weight: float, left: Array, right: Array
) -> None:
    """`reflect` the rows with no margin, and then add left right' to their first columns."""
    reflect(rows, first, normal, weight, 0.0)
    rows[:, : len(right)] += np.outer(left, right)


@on_kernel(reflect_and_add)
def _reflect_and_add(
    rows: Array, first: int, normal: Array, weight: float, left: Array, right: Array
) -> None:
    stop = first + len(normal)
    within = right[first:stop]
    for i in range(len(rows)):
        row, multiple = rows[i, first:], left[i]
        along = weight * dot(normal, row)
        for c in range(len(normal)):
            row[c] += multiple * within[c] - along * normal[c]
    # Only while some coordinates are flat does a reflection leave any column out.
    if len(normal) < len(right):
        for i in range(len(rows)):
            add_multiple(left[i], right[:first], rows[i])
            add_multiple(left[i], right[stop:], rows[i, stop:])


def add_times(matrix: Array, vector: Array, target: Array) -> None:
    """target += matrix @ vector, with as many of the first rows and columns as that needs."""
    target += matrix[: len(target), : len(vector)] @ vector


@on_kernel(add_times)
def _add_times(matrix: Array, vector: Array, target: Array) -> None:
    for i in range(len(target)):
        target[i] += dot(vector, matrix[i])


def add_transposed_times(weight: float, matrix: Array, vector: Array, target: Array) -> None:
    """target += weight matrix' vector, with as many of the first rows and columns as that needs."""
    target += weight * (vector @ matrix[: len(vector), : len(target)])


@on_kernel(add_transposed_times)
def _add_transposed_times(weight: float, matrix: Array, vector: Array, target: Array) -> None:
    for i in range(len(vector)):
        multiple, row = weight * vector[i], matrix[i]
        for c in range(len(target)):
            target[c] += multiple * row[c]


def transposed_product(weights: Array, matrix: Array, target: Array) -> None:
    """target = weights' matrix, with as many of the first rows and columns of `matrix` as fit."""
    target[:] = weights.T @ matrix[: len(weights), : target.shape[1]]


@on_kernel(transposed_product)
def _transposed_product(weights: Array, matrix: Array, target: Array) -> None:
    target[:] = 0.0
    for i in range(len(weights)):
        row = matrix[i, : target.shape[1]]
        for j in range(weights.shape[1]):
            if weights[i, j] != 0.0:
                add_multiple(weights[i, j], row, target[j])


def add_products_within(ranges: Array, left: Array, right: Array, target: Array) -> None:
    """target += left right', at least within the range of columns that `ranges` gives each row."""
    target += left[: len(target), : right.shape[1]] @ right.T


@on_kernel(add_products_within)
def _add_products_within(ranges: Array, left: Array, right: Array, target: Array) -> None:
    for i in range(len(ranges)):
        for j in range(ranges[i, 0], ranges[i, 1]):
            target[i, j] += dot(right[j], left[i])


def add_outer_within(ranges: Array, left: Array, right: Array, target: Array) -> None:
    """The same for two vectors."""
    target += np.outer(left, right)


@on_kernel(add_outer_within)
def _add_outer_within(ranges: Array, left: Array, right: Array, target: Array) -> None:
    for i in range(len(ranges)):
        first, stop = ranges[i, 0], ranges[i, 1]
        add_multiple(left[i], right[first:stop], target[i, first:stop])
