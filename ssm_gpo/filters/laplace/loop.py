"""The two passes of `posterior.py` as plain loops, compiled by Numba."""

import math
from typing import NamedTuple

from ssm_gpo.compiler.native.calling import Floats, Integer, offset
from ssm_gpo.compiler.native.library import Pointer, compiled
from ssm_gpo.filters.exact import Strided


class Sizes(NamedTuple):
    steps: Integer
    signals: Integer
    states: Integer
    noises: Integer


class Chain(NamedTuple):
    offset: Strided
    matrix: Strided
    loading: Strided
    design: Strided


class Posterior(NamedTuple):
    loading: Floats
    pull: Floats
    gain: Floats
    root: Floats
    noise: Floats
    signals: Floats
    variances: Floats


class Stretch(NamedTuple):
    sizes: Sizes
    chain: Chain
    site_precisions: Floats
    site_pulls: Floats
    result: Posterior


class Work(NamedTuple):
    """A precision and a pull, or a covariance and a mean; and scratch space."""

    square: Floats
    vector: Floats
    spare_square: Floats
    spare_vector: Floats


class _Matrix(NamedTuple):
    values: Pointer
    rows: int
    columns: int
    by_row: int
    by_column: int


@compiled
def _matrix(values: Pointer, rows: int, columns: int, step: int) -> _Matrix:
    return _Matrix(offset(values, step * rows * columns), rows, columns, columns, 1)


@compiled
def _entry(table: Strided, rows: int, columns: int, step: int) -> _Matrix:
    return _matrix(offset(table.values, step * table.by_step), rows, columns, 0)


@compiled
def _turned(a: _Matrix) -> _Matrix:
    return _Matrix(a.values, a.columns, a.rows, a.by_column, a.by_row)


@compiled
def _add(target: Pointer, scale: float, a: _Matrix, b: _Matrix) -> None:
    """target += scale a @ b. Zeros in `a` cost nothing, and a transition is mostly zeros."""
    for i in range(a.rows):
        for j in range(a.columns):
            weight = scale * a.values[i * a.by_row + j * a.by_column]
            if weight != 0.0:
                for k in range(b.columns):
                    target[i * b.columns + k] += weight * b.values[j * b.by_row + k * b.by_column]


@compiled
def _product(target: Pointer, a: _Matrix, b: _Matrix) -> _Matrix:
    for i in range(a.rows * b.columns):
        target[i] = 0.0
    _add(target, 1.0, a, b)
    return _matrix(target, a.rows, b.columns, 0)


@compiled
def _factorise(root: Pointer, size: int) -> None:
    """To the Cholesky factor of the identity plus what is there."""
    for i in range(size):
        for j in range(i + 1):
            rest = root[i * size + j] + (i == j)
            for k in range(j):
                rest -= root[i * size + k] * root[j * size + k]
            root[j * size + i] = 0.0
            root[i * size + j] = math.sqrt(rest) if i == j else rest / root[j * size + j]


@compiled
def _backward(stretch: Stretch, work: Work) -> None:
    (n, k, d, r), chain, own = stretch.sizes, stretch.chain, stretch.result
    precision, pull = _matrix(work.square, d, d, 0), _matrix(work.vector, d, 1, 0)
    for step in range(n - 1, -1, -1):
        matrix, loading = _entry(chain.matrix, d, d, step), _entry(chain.loading, d, r, step)
        design = _entry(chain.design, k, d, step)
        weighted = _product(work.spare_square, _matrix(stretch.site_precisions, k, k, step), design)
        _add(work.square, 1.0, _turned(design), weighted)
        _add(work.vector, 1.0, _turned(design), _matrix(stretch.site_pulls, k, 1, step))
        root, scaled = offset(own.root, step * r * r), _matrix(own.loading, d, r, step)
        reached = _product(work.spare_square, _turned(loading), precision)
        _product(root, _turned(loading), _turned(reached))
        _factorise(root, r)
        for i in range(d):
            for j in range(r):
                rest = loading.values[i * r + j]
                for m in range(j):
                    rest -= root[j * r + m] * scaled.values[i * r + m]
                scaled.values[i * r + j] = rest / root[j * r + j]
        gain = _product(offset(own.gain, step * r * d), _turned(scaled), precision)
        shift = _product(offset(own.pull, step * r), _turned(scaled), pull)
        _add(work.square, -1.0, _turned(gain), gain)
        _add(work.vector, -1.0, _turned(gain), shift)
        _add(work.vector, -1.0, _turned(_entry(chain.offset, d, 1, step)), precision)
        _product(work.spare_vector, _turned(matrix), pull)
        for i in range(d):
            work.vector[i] = work.spare_vector[i]
        half = _product(work.spare_square, _turned(matrix), precision)
        _product(work.square, _turned(matrix), _turned(half))


@compiled
def _forward(stretch: Stretch, work: Work) -> None:
    (n, k, d, r), chain, own = stretch.sizes, stretch.chain, stretch.result
    covariance, mean = _matrix(work.square, d, d, 0), _matrix(work.vector, d, 1, 0)
    for step in range(n):
        matrix, design = _entry(chain.matrix, d, d, step), _entry(chain.design, k, d, step)
        loading, gain = _matrix(own.loading, d, r, step), _matrix(own.gain, r, d, step)
        noise, root = offset(own.noise, step * r), offset(own.root, step * r * r)
        _product(work.spare_vector, matrix, mean)
        for i in range(d):
            work.vector[i] = work.spare_vector[i] + _entry(chain.offset, d, 1, step).values[i]
        for j in range(r):
            noise[j] = own.pull[step * r + j]
        _add(noise, -1.0, gain, mean)
        _add(work.vector, 1.0, loading, _matrix(noise, r, 1, 0))
        for j in range(r - 1, -1, -1):
            for m in range(j + 1, r):
                noise[j] -= root[m * r + j] * noise[m]
            noise[j] /= root[j * r + j]
        _product(work.square, matrix, _turned(_product(work.spare_square, matrix, covariance)))
        # From the left and then from the right, by the identity less loading @ gain.
        _add(work.square, -1.0, loading, _product(work.spare_square, gain, covariance))
        right = _product(work.spare_square, gain, _turned(covariance))
        _add(work.square, -1.0, _turned(right), _turned(loading))
        _add(work.square, 1.0, loading, _turned(loading))
        _product(offset(own.signals, step * k), design, mean)
        reached = _product(work.spare_square, design, covariance)
        for j in range(k):
            for i in range(j * d, (j + 1) * d):
                own.variances[step * k + j] += reached.values[i] * design.values[i]


def solve(start: Stretch, later: Stretch, work: Work) -> None:
    _backward(later, work)
    _backward(start, work)
    # The start's matrix is zero, so that has left nothing in the work space.
    _forward(start, work)
    _forward(later, work)
