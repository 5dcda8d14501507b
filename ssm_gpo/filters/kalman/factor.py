"""A normal distribution as mean + matrix @ coordinates, which conditioning only rotates.

No variance is ever formed or subtracted, so a start with a deviation of 1e7 costs no accuracy and
an observation needs no noise. The first coordinates may be flat, which is the exact diffuse start
of Durbin and Koopman (2012, chapter 5). The others are standard normal. Observed elements are
taken one at a time (their section 6.4), so a gap is skipped and each element costs the same.
"""

import math
from typing import NamedTuple

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.filters.kalman.algebra import (
    FLAT_ROUNDING,
    ROUNDING,
    add_multiple,
    combine_rows,
    copy,
    dot,
    largest,
    portable,
    reflect,
    swap_columns,
)
from ssm_gpo.filters.kalman.tape import Tape, push_number, push_rotation, push_variables

# An observation with no variance left must equal its mean to this share of its size.
AGREEMENT = 1e-9
HALF_LOG_TAU = math.log(2 * math.pi) / 2
# The places in `Factor.counts`.
N_FLAT, WIDTH = 0, 1


class Factor(NamedTuple):
    """Its first `n_rows` rows are the variables, with the states first. The rest is work space."""

    mean: Array
    matrix: Array
    # How many columns are flat coordinates, and how many are in use with those.
    counts: Array
    n_rows: int
    # Each operation leaves on it what `reverse.py` needs to undo that operation.
    tape: Tape


class Row(NamedTuple):
    """values = offset + design @ variables + sds * independent noise. A gap is NaN."""

    values: Array
    offset: Array
    design: Array
    sds: Array


@portable
def project(factor: Factor, shift: Array, weights: Array) -> None:
    """Write shift + weights @ (the first variables) in the first rows of the work space."""
    mean, matrix, counts, n_rows, _ = factor
    for i in range(len(shift)):
        mean[n_rows + i] = shift[i] + dot(weights[i], mean)
    combine_rows(weights, matrix, n_rows, counts[N_FLAT], counts[WIDTH])


@portable
def add_noise(factor: Factor, n_noises: int) -> int:
    """Add standard normal coordinates that no variable uses yet, and return the first's column."""
    first = factor.counts[WIDTH]
    factor.matrix[: factor.n_rows, first : first + n_noises] = 0.0
    factor.counts[WIDTH] = first + n_noises
    return first


@portable
def predict(factor: Factor, shift: Array, transition: Array, loading: Array) -> None:
    """states = shift + transition @ states + loading @ fresh noise."""
    mean, matrix, counts, n_rows, tape = factor
    if tape.is_kept:
        push_variables(tape, mean, matrix, len(shift), counts[WIDTH])
    project(factor, shift, transition)
    width = add_noise(factor, loading.shape[1])
    for i in range(len(shift)):
        mean[i] = mean[n_rows + i]
        copy(matrix[n_rows + i, :width], matrix[i])
        copy(loading[i], matrix[i, width:])


@portable
def condition(factor: Factor, value: float, sd: float, gain: Array) -> tuple[float, float]:
    """On value = what `project` wrote + sd * fresh noise.

    It returns the log-density of the value, and its deviation: zero if it was known already, and
    infinite if it was flat. `gain` gets how far each variable moves for each unit of surprise.
    """
    mean, matrix, counts, row, tape = factor
    n_flat, last, error = counts[N_FLAT], counts[WIDTH], value - mean[row]
    matrix[:row, last] = 0.0
    matrix[row, last] = sd
    # Rotate the coordinates until the value depends on one alone, which it then fixes.
    scale = _gather(factor, 0, row, 0, n_flat, n_flat - 1, FLAT_ROUNDING)
    is_flat = scale != 0.0
    if not is_flat:
        scale = _gather(factor, 0, row, n_flat, last + 1, last, ROUNDING)
    if tape.is_kept:
        push_variables(tape, mean, matrix, row + 1, last + 1)
        push_number(tape, n_flat - 1 if is_flat else last)
    if is_flat:
        counts[N_FLAT] = column = n_flat - 1
        for i in range(row):
            gain[i] = matrix[i, column] / scale
            add_multiple(-gain[i], matrix[row, : last + 1], matrix[i])
            matrix[i, column] = matrix[i, last]
        spread, score = np.inf, 0.0
    else:
        if scale == 0.0:
            return (0.0 if abs(error) <= AGREEMENT * abs(value) else -np.inf), 0.0
        for i in range(row):
            gain[i] = matrix[i, last] / scale
        spread, score = abs(scale), error / scale
    add_multiple(error, gain[:row], mean)
    # A variance that overflows gives -inf, since the means have then lost all their digits.
    return -HALF_LOG_TAU - (np.log(scale * scale) + score * score) / 2, spread


@portable
def triangulate(factor: Factor, first_row: int, last_row: int, column: int) -> int:
    """Rotate the coordinates from `column` on, so that each of these rows uses at most one more.

    The rows before `first_row` must use none of them. It returns the first column that is left.
    """
    for row in range(first_row, last_row):
        if _gather(factor, row + 1, row, column, factor.counts[WIDTH], column, ROUNDING) != 0.0:
            column += 1
    return column


@portable
def _gather(
    factor: Factor, first_row: int, row: int, first: int, last: int, target: int, margin: float
) -> float:
    """Gather a row's entries in the columns `first:last` into `target`, and return that one.

    The variables from `first_row` on turn with it. This is Householder's reflection, about the
    largest entry so that huge columns stay apart.
    """
    others, normal = factor.matrix[first_row : factor.n_rows], factor.matrix[row, first:last]
    pivot, place = largest(normal), target - first
    if pivot < 0:
        return 0.0
    lead = normal[pivot]
    if pivot != place:
        swap_columns(others, first + pivot, target)
        normal[pivot], normal[place] = normal[place], lead
    for c in range(len(normal)):
        normal[c] /= lead
    length = np.sqrt(dot(normal, normal))
    normal[place] += length
    weight = 1 / (length * (length + 1))
    reflect(others, first, normal, weight, margin)
    if factor.tape.is_kept:
        push_rotation(factor.tape, first + pivot, target, first, normal, weight)
    normal[:] = 0.0
    normal[place] = -lead * length
    return normal[place]
