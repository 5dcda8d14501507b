"""Finite differences of many values in many coordinates, in memory that is linear in both.

Most values depend on the coordinates of one unit at most. So all units are moved in the same
evaluation, and each change is put down to the unit that caused it (Curtis, Powell and Reid 1974).
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from ssm_gpo.gpo.covariance import SHARED
from ssm_gpo.gpo.surrogate import Array

Function = Callable[[Array], Array]
"""From a row for each point to a row of values for each."""

# With at most so many units, moving one at a time is as quick as finding which moves what.
_FEW_UNITS = 16
# Floats in the points or the values of one call, which bounds the memory.
_BATCH_FLOATS = 2**20
# In the place of a unit's position: a value that no unit moves, and one that several do.
_NONE, _SEVERAL = -1, -2


def jacobian(
    function: Function, point: Array, steps: Array, units: Array
) -> Iterator[sparse.csr_array]:
    """Central differences, as matrices whose sum is the Jacobian. See `changes`."""
    per_step = sparse.diags_array(1 / (2 * steps))
    for above, below in changes(function, point, steps, units):
        yield (above - below) @ per_step


def changes(
    function: Function, point: Array, steps: Array, units: Array
) -> Iterator[tuple[sparse.csr_array, sparse.csr_array]]:
    """How each value changes when each coordinate goes up by its step, and when it goes down.

    Parameters
    ----------
    function, point
    steps : one for each coordinate.
    units : the unit of each coordinate, or `SHARED`. All units have as many. A value that depends
        on several units is right too, but costs two evaluations for every coordinate.

    Yields
    ------
    Pairs of matrices over values and coordinates, which add up to the whole. The changes of one
    value with the coordinates of one unit are all in the same pair.
    """
    (here,) = function(point[None])
    shape, shared = (len(here), len(point)), np.flatnonzero(units == SHARED)
    own = np.argsort(units, kind="stable")[len(shared) :]
    own = own.reshape(units.max(initial=SHARED) + 1, -1) if own.size else own.reshape(0, 0)

    def change(moves: Array) -> Array:
        values = function(point + moves)
        is_same = (values == here) | (np.isnan(values) & np.isnan(here))
        return np.subtract(values, here, out=np.zeros(values.shape), where=~is_same)

    def one_at_a_time(groups: Array, wanted: Array) -> Iterator[tuple[sparse.csr_array, ...]]:
        count = max(_BATCH_FLOATS // (max(shape) * groups.shape[1]), 1)
        for first in range(0, len(groups), count):
            moved = groups[first : first + count].ravel()
            moves = np.zeros((len(moved), len(point)))
            moves[np.arange(len(moved)), moved] = steps[moved]
            rows, columns = np.repeat(wanted, len(moved)), np.tile(moved, len(wanted))
            found = (change(sign * moves)[:, wanted].T.ravel() for sign in (1, -1))
            yield tuple(_matrix(x, rows, columns, shape) for x in found)

    tied = np.arange(len(here))
    for above, below in one_at_a_time(shared[:, None], tied):
        yield above, below
    if len(own) > _FEW_UNITS:
        causes = np.array([_causes(change, steps, column) for column in own.T])
        is_tied = (causes == _SEVERAL).any(axis=0)
        columns, values = np.nonzero((causes >= 0) & ~is_tied)
        moved, moves = own[causes[columns, values], columns], np.zeros((own.shape[1], len(point)))
        moves[np.arange(own.shape[1]), own] = steps[own]
        up, down = change(moves)[columns, values], change(-moves)[columns, values]
        yield _matrix(up, values, moved, shape), _matrix(down, values, moved, shape)
        tied = np.flatnonzero(is_tied)
    if own.size and tied.size:
        for above, below in one_at_a_time(own, tied):
            yield above, below


def _causes(change: Function, steps: Array, coordinates: Array) -> Array:
    """For each value, the position of the one among `coordinates` that moves it.

    For each binary digit of the positions, those with a 1 are moved, and then those with a 0. A
    value with a single cause changes in just one of the two, which spells out that position.
    """
    count = len(coordinates)
    # Unequal steps, since equal ones would cancel in a contrast.
    lengths = steps[coordinates] * np.random.default_rng(0).uniform(1, 2, count)
    with_one, with_zero = [], []
    for digit in range(count.bit_length()):
        is_one = (np.arange(count) >> digit) % 2 == 1
        moves = np.zeros((2, len(steps)))
        moves[:, coordinates] = lengths * is_one, lengths * ~is_one
        is_moved = (change(moves) != 0) | (change(-moves) != 0)
        with_one.append(is_moved[0])
        with_zero.append(is_moved[1])
    positions = 2 ** np.arange(len(with_one)) @ np.array(with_one)
    is_single = np.not_equal(with_one, with_zero).all(axis=0) & (positions < count)
    has_cause = np.logical_or(with_one, with_zero).any(axis=0)
    return np.where(is_single, positions, np.where(has_cause, _SEVERAL, _NONE))


def _matrix(
    entries: Array, rows: Array, columns: Array, shape: tuple[int, int]
) -> sparse.csr_array:
    kept = entries != 0
    return sparse.csr_array((entries[kept], (rows[kept], columns[kept])), shape=shape)
