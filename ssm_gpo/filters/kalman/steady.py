"""The steady state: once the gains have converged, a step moves and observes the means alone.

A gradient also needs the gains' derivatives to have converged. They lag behind if the covariance
happens to start at its limit. So it waits until the filter has forgotten a trial error in the mean,
which fades as an error in the factor's derivative does.
"""

from typing import NamedTuple

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.native.calling import Floats, Integer, Integers
from ssm_gpo.filters.kalman.algebra import add_multiple, copy, dot, portable
from ssm_gpo.filters.kalman.factor import HALF_LOG_TAU, N_FLAT, WIDTH, Factor, Row
from ssm_gpo.filters.kalman.tape import Tape, push_number, push_vector

# Gains that stay within this share of their size have converged as far as rounding lets them.
_STEADY = 1e-13
# A trial error is forgotten at this share of an element's deviation. Variances go by its square.
_FORGOTTEN = 1e-6


class Gains(NamedTuple):
    """The gain of the element in hand; and for each point, what each element of a row had."""

    latest: Floats
    by_element: Floats
    spreads: Floats
    log_spreads: Floats
    # For how many rows those have stayed the same. It is -1 where they are not compared.
    n_repeats: Integers
    has_trial: Integer
    trial_errors: Floats


class OwnGains(NamedTuple):
    """Those of one point."""

    latest: Array
    by_element: Array
    spreads: Array
    log_spreads: Array
    has_trial: int
    trial_error: Array


@portable
def compare_gain(gains: OwnGains, row: Row, j: int, spread: float, has_repeated: bool) -> bool:
    """Whether the row's gains have repeated up to element `j`. If not, the latest is stored."""
    gain, earlier = gains.latest, gains.by_element[j]
    if gains.has_trial:
        error = dot(row.design[j], gains.trial_error)
        add_multiple(-error, gain[: len(earlier)], gains.trial_error)
        has_repeated = has_repeated and abs(error) <= _FORGOTTEN * spread
    if has_repeated and _is_same(spread, gain, gains.spreads[j], earlier):
        return True
    gains.spreads[j], gains.log_spreads[j] = spread, np.nan
    copy(gain[: len(earlier)], earlier)
    return False


@portable
def _is_same(spread: float, gain: Array, earlier_spread: float, earlier_gain: Array) -> bool:
    """It is never so for an element that is flat or known already."""
    if not abs(spread - earlier_spread) < _STEADY * spread:
        return False
    for i in range(len(earlier_gain)):
        if not abs(gain[i] - earlier_gain[i]) <= _STEADY * abs(gain[i]):
            return False
    return True


@portable
def start_trial(gains: OwnGains, factor: Factor) -> None:
    """An error along every normal coordinate, by amounts that no model's structure will cancel."""
    gains.trial_error[:] = 0.0
    for column in range(factor.counts[N_FLAT], factor.counts[WIDTH]):
        for i in range(len(gains.trial_error)):
            gains.trial_error[i] += factor.matrix[i, column] * np.pi / (np.pi + column)


@portable
def move_trial(gains: OwnGains, transition: Array, kept: Floats) -> None:
    error, moved = gains.trial_error, gains.latest[: len(transition)]
    for i in range(len(error)):
        error[i] *= kept[i]
    for i in range(len(moved)):
        moved[i] = dot(transition[i], error)
    copy(moved, error)


@portable
def steady_step(
    mean: Array, shift: Array, transition: Array, row: Row, gains: OwnGains, tape: Tape
) -> float:
    """It returns the log-density of the row."""
    (m, n_seen), loglik = row.design.shape, 0.0
    moved = gains.latest[: len(shift)]
    if tape.is_kept:
        push_vector(tape, mean[: len(shift)])
    for i in range(len(shift)):
        moved[i] = shift[i] + dot(transition[i], mean)
    copy(moved, mean)
    for j in range(m):
        if np.isnan(gains.log_spreads[j]):
            gains.log_spreads[j] = np.log(gains.spreads[j])
        error = row.values[j] - (row.offset[j] + dot(row.design[j], mean))
        if tape.is_kept:
            push_vector(tape, mean[:n_seen])
            push_number(tape, error)
        add_multiple(error, gains.by_element[j], mean)
        score = error / gains.spreads[j]
        loglik -= HALF_LOG_TAU + gains.log_spreads[j] + score * score / 2
    return loglik


@portable
def push_gains(tape: Tape, gains: OwnGains) -> int:
    """The spreads and then the gains, once for a run of steady steps. It returns their place."""
    place = tape.end[0]
    push_vector(tape, gains.spreads)
    for j in range(len(gains.spreads)):
        push_vector(tape, gains.by_element[j])
    return place
