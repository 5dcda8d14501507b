"""A normal distribution as mean + matrix @ coordinates, which conditioning only rotates.

No variance is ever formed or subtracted, so a start with a deviation of 1e7 costs no accuracy and
an observation needs no noise. The first coordinates may be flat, which is the exact diffuse start
of Durbin and Koopman (2012, chapter 5). The others are standard normal.
"""

import math

import numpy as np

from ssm_gpo._types import Array

# A sum that is this small beside its terms is rounding error, and is set to zero. Along a flat
# coordinate any such error would count as information, so the margin there is wide.
ROUNDING, FLAT_ROUNDING = 1e-14, 1e-9
# An observation with no variance left must equal its mean to this share of its size.
AGREEMENT = 1e-9
# Columns pile up to this many more than twice the states before they are rotated away.
SLACK = 4
HALF_LOG_TAU = math.log(2 * math.pi) / 2


class Factor:
    """The first `size` rows are the states. Later rows are other quantities, carried along."""

    def __init__(self, mean: Array, flat: Array, loading: Array) -> None:
        self.size, self.n_flat = flat.shape
        self.mean, self.matrix = mean.copy(), np.hstack([flat, loading])

    def append(self, offset: Array, matrix: Array, loading: Array) -> None:
        """Rows for offset + matrix @ states + loading @ fresh noise."""
        states, (n_rows, width) = self.matrix[: self.size], self.matrix.shape
        product = matrix @ states
        margins = np.where(np.arange(width) < self.n_flat, FLAT_ROUNDING, ROUNDING)
        product[np.abs(product) < margins * (np.abs(matrix) @ np.abs(states))] = 0.0
        grown = np.zeros((n_rows + len(offset), width + loading.shape[1]))
        grown[:n_rows, :width], grown[n_rows:, :width] = self.matrix, product
        grown[n_rows:, width:] = loading
        self.mean = np.concatenate([self.mean, offset + matrix @ self.mean[: self.size]])
        self.matrix = grown

    def truncate(self, n_rows: int) -> None:
        self.mean, self.matrix = self.mean[:n_rows], self.matrix[:n_rows]

    def move(self, offset: Array, matrix: Array, loading: Array) -> None:
        n_rows = len(self.mean)
        if self.matrix.shape[1] > self.n_flat + 2 * n_rows + SLACK:
            self.triangulate(n_rows)
            self.matrix = self.matrix[:, : self.n_flat + n_rows]
        self.append(offset, matrix, loading)
        self.mean[: self.size], self.matrix[: self.size] = self.mean[n_rows:], self.matrix[n_rows:]
        self.truncate(n_rows)

    def triangulate(self, n_rows: int) -> None:
        """Rotate until the first `n_rows` rows use only as many normal coordinates."""
        width = self.matrix.shape[1]
        for row in range(min(n_rows, width - self.n_flat)):
            self._reflect(row, self.n_flat + row, width, self.n_flat + row, ROUNDING)

    def condition(self, row: int, value: float) -> float:
        """On one row having this value. It returns the log-density of that."""
        width, error = self.matrix.shape[1], value - self.mean[row]
        if scale := self._reflect(row, 0, self.n_flat, self.n_flat - 1, FLAT_ROUNDING):
            self.n_flat, column, score = self.n_flat - 1, self.n_flat - 1, 0.0
        elif scale := self._reflect(row, self.n_flat, width, width - 1, ROUNDING):
            column, score = width - 1, error / scale
        else:
            return 0.0 if abs(error) <= AGREEMENT * abs(value) else -np.inf
        gain = self.matrix[:, column] / scale
        self.mean += gain * error
        self.matrix -= gain[:, None] * self.matrix[row]
        self.matrix[:, column] = self.matrix[:, -1]
        self.matrix = self.matrix[:, :-1]
        # A variance that overflows gives -inf, since the means have then lost all their digits.
        return -HALF_LOG_TAU - (np.log(scale * scale) + score * score) / 2

    def _reflect(self, row: int, first: int, last: int, target: int, margin: float) -> float:
        """Gather a row's entries in the columns `first:last` into `target`, and return that one.

        Householder's reflection, about the largest entry so that huge columns stay apart.
        """
        block, target = self.matrix[:, first:last], target - first
        if not block[row].any():
            return 0.0
        pivot = np.abs(block[row]).argmax()
        block[:, [pivot, target]] = block[:, [target, pivot]]
        lead, direction = block[row, target], block[row] / block[row, target]
        length = math.sqrt(direction @ direction)
        direction[target] += length
        reflected = block - (block @ direction / (length * (length + 1)))[:, None] * direction
        block[:] = np.where(np.abs(reflected) < margin * np.abs(block), 0.0, reflected)
        block[row], block[row, target] = 0.0, -lead * length
        return block[row, target]
