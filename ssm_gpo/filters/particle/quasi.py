"""The point sets and the particle order of sequential quasi-Monte Carlo (Gerber and Chopin 2015).

Particles are sorted, resampled systematically, and the i-th is moved with the i-th point of a
randomly shifted Sobol' sequence. Any order gives an unbiased likelihood; a good one gives a precise
likelihood. So a grid of cells may stand in for an exact sort.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from ssm_gpo._types import Array

_MAX_CELL_BITS = 22


@functools.lru_cache(maxsize=8)
def sobol_bits(n: int, dimension: int) -> Array:
    """The first `n` points as 64-bit fractions, one dimension to a row."""
    if dimension == 0:
        return np.zeros((0, n), dtype=np.uint64)
    points = qmc.Sobol(dimension, scramble=False, bits=32).random_base2((n - 1).bit_length())[:n]
    return np.ascontiguousarray((points.T * 2.0**32).astype(np.uint64) << np.uint64(32))


def shifted_points(n: int, dimension: int, generator: np.random.Generator) -> Array:
    """Of shape (n, dimension), each uniform on the open unit cube."""
    shift = generator.bit_generator.random_raw((dimension, 1))
    return (((sobol_bits(n, dimension) ^ shift) >> np.uint64(12)).T + 0.5) * 2.0**-52


class Strata(NamedTuple):
    """Shares of the cumulative weight, one for each pair of particles, narrowest at both ends."""

    edges: Array
    # Particles for each unit of cumulative weight.
    densities: Array
    # Of each particle: the share of the weight that it stands for, times n.
    log_weights: Array


@functools.lru_cache(maxsize=8)
def tail_strata(n: int) -> Strata:
    """For a scalar state. The tails get more particles, each with less weight.

    An outlier makes a far tail of the cloud matter, and that is where an even spread leaves
    nothing. On daily returns this and `scheme._tilted_normal` cut the variance about fiftyfold.
    """
    starts = np.append(np.arange(0, n, 2), n)
    edges = np.where(2 * starts < n, 2 * (starts / n) ** 2, 1 - 2 * (1 - starts / n) ** 2)
    densities = np.diff(starts) / np.diff(edges)
    return Strata(edges, densities, np.log(n / densities).repeat(2)[:n])


def cell_bits(n: int, dimension: int) -> int:
    """Bits for each axis of a grid with at least as many cells as particles."""
    dimension = max(dimension, 1)
    return max(1, min(-(-(n - 1).bit_length() // dimension), _MAX_CELL_BITS // dimension))


@functools.lru_cache(maxsize=8)
def hilbert_ranks(dimension: int, bits: int) -> Array:
    """For each cell of the grid, in C order, its place on the Hilbert curve (Skilling 2004)."""
    if dimension <= 1:
        return np.arange(1 << bits, dtype=np.uint32)
    axes = np.indices((1 << bits,) * dimension).reshape(dimension, -1)
    levels = [1 << level for level in range(bits - 1, 0, -1)]
    for level in levels:
        for axis in axes:
            is_set = axis & level > 0
            exchange = np.where(is_set, 0, (axes[0] ^ axis) & (level - 1))
            axes[0] ^= np.where(is_set, level - 1, exchange)
            axis ^= exchange
    axes = np.bitwise_xor.accumulate(axes)
    correction = np.zeros_like(axes[0])
    for level in levels:
        correction ^= np.where(axes[-1] & level, level - 1, 0)
    ranks = np.zeros_like(correction)
    for bit in range(bits - 1, -1, -1):
        for axis in axes ^ correction:
            ranks = ranks << 1 | axis >> bit & 1
    return ranks.astype(np.uint32)


def particle_order(states: list[Array], n: int) -> Array:
    """An order in which neighbours have nearly the same state."""
    axes = [axis for state in states for axis in state.reshape(n, -1).T]
    if len(axes) <= 1:
        return axes[0].argsort() if axes else np.arange(n)
    bits, cells = cell_bits(n, len(axes)), np.zeros(n, dtype=np.intp)
    for axis in axes:
        quantile = np.empty(n, dtype=np.intp)
        quantile[axis.argsort()] = (np.arange(n) << bits) // n
        cells = cells << bits | quantile
    return hilbert_ranks(len(axes), bits)[cells].argsort()
