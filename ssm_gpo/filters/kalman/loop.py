"""`factor.Factor` and `recursion.Recursion` as plain loops, compiled by Numba."""

import math
from typing import NamedTuple

from ssm_gpo.compiler.native.calling import Floats, Integer, Integers, offset
from ssm_gpo.compiler.native.library import Pointer, compiled
from ssm_gpo.filters.exact import Steps, Strided
from ssm_gpo.filters.kalman.factor import AGREEMENT, FLAT_ROUNDING, HALF_LOG_TAU, ROUNDING, SLACK


class Sizes(NamedTuple):
    states: Integer
    observed: Integer
    move_noise: Integer
    seen_noise: Integer
    # The columns that a factor has room for.
    room: Integer


class Factors(NamedTuple):
    """One for each point, with room for the rows that are appended."""

    means: Floats
    matrices: Floats
    n_flat: Integers
    widths: Integers


class Law(NamedTuple):
    offset: Strided
    matrix: Strided
    loading: Strided


class _Own(NamedTuple):
    """One point's factor."""

    mean: Pointer
    matrix: Pointer
    size: int
    room: int


@compiled
def _entry(table: Strided, point: int, step: int) -> Pointer:
    return offset(table.values, point * table.by_point + step * table.by_step)


@compiled
def _append(
    own: _Own, n_flat: int, width: int, law: Law, shape: tuple[int, int], at: tuple[int, int]
) -> None:
    (n_rows, n_noise), size, room = shape, own.size, own.room
    shift, matrix, loading = (
        _entry(law.offset, *at),
        _entry(law.matrix, *at),
        _entry(law.loading, *at),
    )
    # The sizes of the terms of each sum go in the spare row at the end.
    terms = offset(own.matrix, (size + n_rows) * room)
    for i in range(n_rows):
        row, mean = offset(own.matrix, (size + i) * room), shift[i]
        for k in range(width):
            row[k] = terms[k] = 0.0
        for j in range(size):
            weight = matrix[i * size + j]
            mean += weight * own.mean[j]
            if weight != 0.0:
                for k in range(width):
                    term = weight * own.matrix[j * room + k]
                    row[k] += term
                    terms[k] += abs(term)
        for k in range(width):
            if abs(row[k]) < (FLAT_ROUNDING if k < n_flat else ROUNDING) * terms[k]:
                row[k] = 0.0
        for k in range(n_noise):
            row[width + k] = loading[i * n_noise + k]
        own.mean[size + i] = mean
    for i in range(size):
        for k in range(n_noise):
            own.matrix[i * room + width + k] = 0.0


@compiled
def _reflect(
    own: _Own, n_rows: int, row: int, span: tuple[int, int], target: int, margin: float
) -> float:
    (first, last), matrix, room = span, own.matrix, own.room
    direction, pivot, largest = offset(matrix, row * room), -1, 0.0
    for k in range(first, last):
        if not abs(direction[k]) <= largest:
            pivot, largest = k, abs(direction[k])
    if pivot < 0:
        return 0.0
    for i in range(n_rows):
        a, b = i * room + pivot, i * room + target
        matrix[a], matrix[b] = matrix[b], matrix[a]
    lead, square = direction[target], 0.0
    for k in range(first, last):
        direction[k] /= lead
        square += direction[k] * direction[k]
    length = math.sqrt(square)
    direction[target] += length
    for i in range(n_rows):
        other, along = offset(matrix, i * room), 0.0
        for k in range(first, last):
            along += other[k] * direction[k]
        if i != row and along != 0.0:
            along /= length * (length + 1)
            for k in range(first, last):
                reflected = other[k] - along * direction[k]
                other[k] = 0.0 if abs(reflected) < margin * abs(other[k]) else reflected
    for k in range(first, last):
        direction[k] = 0.0
    direction[target] = -lead * length
    return direction[target]


@compiled
def _condition(
    own: _Own, n_flat: int, width: int, n_rows: int, row: int, value: float
) -> tuple[float, int, int]:
    """The log-density, and the new numbers of flat columns and of all columns."""
    matrix, room, error = own.matrix, own.room, value - own.mean[row]
    scale = _reflect(own, n_rows, row, (0, n_flat), n_flat - 1, FLAT_ROUNDING)
    is_flat = scale != 0.0
    if is_flat:
        n_flat, column, score = n_flat - 1, n_flat - 1, 0.0
    else:
        scale = _reflect(own, n_rows, row, (n_flat, width), width - 1, ROUNDING)
        if scale == 0.0:
            return (0.0 if abs(error) <= AGREEMENT * abs(value) else -math.inf), n_flat, width
        column, score = width - 1, error / scale
    for i in range(n_rows):
        if i != row:
            gain = matrix[i * room + column] / scale
            own.mean[i] += gain * error
            for k in range(width if is_flat else 0):
                matrix[i * room + k] -= gain * matrix[row * room + k]
            matrix[i * room + column] = matrix[i * room + width - 1]
    return -HALF_LOG_TAU - (math.log(scale * scale) + score * score) / 2, n_flat, width - 1


def recurse(
    steps: Steps,
    sizes: Sizes,
    factors: Factors,
    move: Law,
    seen: Law,
    observed: Strided,
    kept: Floats,
) -> None:
    size, room = sizes.states, sizes.room
    height = size + max(size, sizes.observed) + 1
    for point in range(steps.n_points):
        mean, matrix = (
            offset(factors.means, point * height),
            offset(factors.matrices, point * height * room),
        )
        own, n_flat, width = (
            _Own(mean, matrix, size, room),
            factors.n_flat[point],
            factors.widths[point],
        )
        for step in range(steps.n_steps):
            if width > n_flat + 2 * size + SLACK:
                for row in range(size):
                    _reflect(own, size, row, (n_flat + row, width), n_flat + row, ROUNDING)
                width = n_flat + size
            if steps.moves[step]:
                _append(own, n_flat, width, move, (size, sizes.move_noise), (point, step))
                width += sizes.move_noise
                for i in range(size):
                    mean[i] = mean[size + i]
                    for k in range(width):
                        matrix[i * room + k] = matrix[(size + i) * room + k]
            if not steps.observes[step]:
                continue
            _append(own, n_flat, width, seen, (sizes.observed, sizes.seen_noise), (point, step))
            width, values = width + sizes.seen_noise, _entry(observed, point, step)
            for j in range(sizes.observed):
                if not math.isnan(values[j]):
                    n_rows = size + sizes.observed
                    term, n_flat, width = _condition(
                        own, n_flat, width, n_rows, size + j, values[j]
                    )
                    steps.logliks[point * steps.n_steps + step] += term
            for i in range(size):
                if kept[i] == 0.0:
                    mean[i] = 0.0
                    for k in range(width):
                        matrix[i * room + k] = 0.0
        factors.n_flat[point], factors.widths[point] = n_flat, width
