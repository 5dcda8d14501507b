"""The Kalman filter's loop over points and steps: predict, then condition.

A factor's variables are the states; then the errors that several elements of a row share; and then,
for smoothing, the link: the coordinates that the states had at the row before.
"""

from typing import NamedTuple

import numpy as np

from ssm_gpo.compiler.native.calling import Floats, Integer, Integers
from ssm_gpo.filters.exact import Steps, Strided
from ssm_gpo.filters.kalman.algebra import copy, dot, largest, portable, view
from ssm_gpo.filters.kalman.factor import (
    N_FLAT,
    WIDTH,
    Factor,
    Row,
    add_noise,
    condition,
    predict,
    project,
    triangulate,
)
from ssm_gpo.filters.kalman.steady import (
    Gains,
    OwnGains,
    compare_gain,
    move_trial,
    push_gains,
    start_trial,
    steady_step,
)
from ssm_gpo.filters.kalman.tape import Stretch, Tape, push_number

# Spare columns pile up to so many more than there are states before they are rotated away. Each
# observed element pays for them, so beyond a few elements the limit falls in proportion.
SLACK, _FEW_ELEMENTS = 4, 4
# A steady step ends on the tape with the place of its gains, and any other step with this.
FULL_STEP = -1


class Sizes(NamedTuple):
    states: Integer
    # The flat coordinates at the start, the noises of a move, and the observed elements of a row.
    flat: Integer
    noises: Integer
    observed: Integer
    shared_errors: Integer
    link: Integer
    # The rows and columns that a factor has room for.
    height: Integer
    room: Integer


class Factors(NamedTuple):
    """The arrays of a `Factor` for each point."""

    means: Floats
    matrices: Floats
    counts: Integers


class Law(NamedTuple):
    """offset + matrix @ variables + noise.

    The noise of a move is `scale` @ standard normal noise. That of an observation is independent
    between its elements, and `scale` has their deviations.
    """

    offset: Strided
    matrix: Strided
    scale: Strided


class Record(NamedTuple):
    """For each row of a single point, if `is_kept`. The arrays must hold zeros.

    A row's coordinates are as many standard normal ones as there are states, and then the flat
    ones. The states are `means` + `factors` @ coordinates. The coordinates of the row before are
    `link_means` + `links` @ (coordinates, then `n_fresh` more that no later row sees).
    """

    is_kept: Integer
    means: Floats
    factors: Floats
    predicted_means: Floats
    predicted_sds: Floats
    link_means: Floats
    links: Floats
    n_fresh: Integers


def recurse(
    steps: Steps,
    sizes: Sizes,
    factors: Factors,
    move: Law,
    seen: Law,
    observed: Strided,
    kept: Floats,
    gains: Gains,
    record: Record,
    tape: Tape,
    stretch: Stretch,
    may_settle: Integer,
) -> None:
    """`kept` is 0 for each state or shared error that ends with its row, and otherwise 1.

    If it `may_settle`, only the log-likelihood is wanted, and the laws' matrices are constant.
    """
    k, m, height = sizes.states, sizes.observed, sizes.height
    n_seen = k + sizes.shared_errors
    for point in range(steps.n_points):
        factor = Factor(
            view(factors.means, point * height, (height,)),
            view(factors.matrices, point * height * sizes.room, (height, sizes.room)),
            view(factors.counts, 2 * point, (2,)),
            n_seen + sizes.link,
            tape,
        )
        own = OwnGains(
            view(gains.latest, 0, (height,)),
            view(gains.by_element, point * m * n_seen, (m, n_seen)),
            view(gains.spreads, point * m, (m,)),
            view(gains.log_spreads, point * m, (m,)),
            gains.has_trial and may_settle,
            view(gains.trial_errors, point * n_seen, (n_seen,)),
        )
        logliks = view(steps.logliks, point * steps.n_steps, (steps.n_steps,))
        n_recorded, n_repeats, taped_gains = 0, gains.n_repeats[point], FULL_STEP
        room = stretch.room
        for step in range(stretch.first, steps.n_steps):
            if room < stretch.full_floats:
                stretch.stop[0] = step
                break
            shift = view(move.offset.values, start_of(move.offset, point, step), (k,))
            transition = view(move.matrix.values, start_of(move.matrix, point, step), (k, k))
            row = row_at(seen, observed, point, step, m, n_seen)
            is_plain = steps.moves[step] != 0 and steps.observes[step] != 0
            if not (may_settle and is_plain and not np.isnan(dot(row.values, row.values))):
                n_repeats = -1
            # By Cayley and Hamilton, gains that repeat for more rows than there are states repeat
            # for ever. What the covariance still does then, no row will see.
            if n_repeats > k + 1:
                room -= stretch.full_floats if taped_gains == FULL_STEP else stretch.steady_floats
                if taped_gains == FULL_STEP:
                    taped_gains = push_gains(tape, own) if tape.is_kept else 0
                logliks[step] += steady_step(factor.mean, shift, transition, row, own, tape)
                for i in range(n_seen):
                    factor.mean[i] *= kept[i]
            else:
                taped_gains, room = FULL_STEP, room - stretch.full_floats
                if steps.moves[step]:
                    loading = view(
                        move.scale.values, start_of(move.scale, point, step), (k, sizes.noises)
                    )
                    predict(factor, shift, transition, loading)
                _drop_spare_columns(factor, sizes)
                if steps.observes[step]:
                    first = add_noise(factor, sizes.shared_errors)
                    for i in range(sizes.shared_errors):
                        factor.matrix[k + i, first + i] = 1.0
                    if record.is_kept:
                        _record_prediction(factor, row, record, n_recorded)
                    if own.has_trial and n_repeats >= 0:
                        move_trial(own, transition, kept)
                    loglik, has_repeated = _observe(factor, row, own, n_repeats >= 0)
                    if own.has_trial and n_repeats < 0:
                        start_trial(own, factor)
                    logliks[step] += loglik
                    n_repeats = n_repeats + 1 if has_repeated else 0
                    if record.is_kept:
                        _record_states(factor, sizes, record, n_recorded)
                        n_recorded += 1
                    _reset(factor, kept, n_seen)
            if tape.is_kept:
                push_number(tape, taped_gains)
                tape.step_ends[point * steps.n_steps + step] = tape.end[0]
        gains.n_repeats[point] = n_repeats


@portable
def start_of(table: Strided, point: int, step: int) -> int:
    return point * table.by_point + step * table.by_step


@portable
def row_at(seen: Law, observed: Strided, point: int, step: int, m: int, n_seen: int) -> Row:
    return Row(
        view(observed.values, start_of(observed, point, step), (m,)),
        view(seen.offset.values, start_of(seen.offset, point, step), (m,)),
        view(seen.matrix.values, start_of(seen.matrix, point, step), (m, n_seen)),
        view(seen.scale.values, start_of(seen.scale, point, step), (m,)),
    )


@portable
def _drop_spare_columns(factor: Factor, sizes: Sizes) -> None:
    n_flat, width = factor.counts[N_FLAT], factor.counts[WIDTH]
    n_spare, n_rotations = width - n_flat - sizes.states - sizes.link, 0
    if n_spare > (sizes.states + SLACK) * _FEW_ELEMENTS / max(sizes.observed, _FEW_ELEMENTS):
        factor.counts[WIDTH] = triangulate(factor, 0, factor.n_rows, n_flat)
        n_rotations = factor.counts[WIDTH] - n_flat
    if factor.tape.is_kept:
        push_number(factor.tape, n_rotations)
        push_number(factor.tape, width)
        push_number(factor.tape, factor.counts[WIDTH])


@portable
def _reset(factor: Factor, kept: Floats, n_seen: int) -> None:
    for i in range(n_seen):
        if kept[i] == 0.0:
            factor.mean[i] = 0.0
            factor.matrix[i, : factor.counts[WIDTH]] = 0.0


@portable
def _observe(factor: Factor, row: Row, gains: OwnGains, compares: bool) -> tuple[float, bool]:
    """Condition on a row, and return its log-density.

    If it `compares`, it also returns whether the gains are those in `gains`, or else stores them.
    """
    gain, loglik, has_repeated = gains.latest, 0.0, compares
    for j in range(len(row.values)):
        if np.isnan(row.values[j]):
            continue
        project(factor, row.offset[j : j + 1], row.design[j : j + 1])
        term, spread = condition(factor, row.values[j], row.sds[j], gain)
        loglik += term
        if compares:
            has_repeated = compare_gain(gains, row, j, spread, has_repeated)
    return loglik, has_repeated


@portable
def _record_prediction(factor: Factor, row: Row, record: Record, place: int) -> None:
    m, n_flat, width = len(row.values), factor.counts[N_FLAT], factor.counts[WIDTH]
    means = view(record.predicted_means, place * m, (m,))
    sds = view(record.predicted_sds, place * m, (m,))
    flat, normal = factor.matrix[factor.n_rows, :n_flat], factor.matrix[factor.n_rows, n_flat:width]
    for j in range(m):
        project(factor, row.offset[j : j + 1], row.design[j : j + 1])
        if largest(flat) >= 0:
            means[j], sds[j] = np.nan, np.inf
        else:
            variance = dot(normal, normal) + row.sds[j] * row.sds[j]
            means[j], sds[j] = factor.mean[factor.n_rows], np.sqrt(variance)


@portable
def _record_states(factor: Factor, sizes: Sizes, record: Record, place: int) -> None:
    """Record the states and the link, and begin a new link at this row's coordinates."""
    mean, matrix, counts, n_rows, _ = factor
    k, n_flat, n_link = sizes.states, counts[N_FLAT], sizes.link
    n_coordinates, first_link = k + sizes.flat, n_rows - n_link
    used = triangulate(factor, 0, k, n_flat)
    width = triangulate(factor, first_link, n_rows, used)

    copy(mean[:k], view(record.means, place * k, (k,)))
    states = view(record.factors, place * k * n_coordinates, (k, n_coordinates))
    for i in range(k):
        copy(matrix[i, n_flat:used], states[i])
        copy(matrix[i, :n_flat], states[i, k:])
    counts[WIDTH] = used
    if n_link == 0:
        return

    record.n_fresh[place] = width - used
    copy(mean[first_link:n_rows], view(record.link_means, place * n_link, (n_link,)))
    link = view(record.links, place * 2 * n_link * n_link, (n_link, 2 * n_link))
    for i in range(n_link):
        copy(matrix[first_link + i, n_flat:used], link[i])
        copy(matrix[first_link + i, :n_flat], link[i, k:])
        copy(matrix[first_link + i, used:width], link[i, n_link:])

    mean[first_link:n_rows] = 0.0
    matrix[first_link:n_rows, :used] = 0.0
    for i in range(used - n_flat):
        matrix[first_link + i, n_flat + i] = 1.0
    for i in range(n_flat):
        matrix[first_link + k + i, i] = 1.0
