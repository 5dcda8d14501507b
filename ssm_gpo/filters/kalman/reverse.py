"""The loop of `loop.py` backwards, last step first. The mathematics is in `adjoint.py`."""

from typing import NamedTuple

import numpy as np

from ssm_gpo.compiler.native.calling import Floats, Integer, Integers
from ssm_gpo.filters.exact import Counted, Steps, Strided
from ssm_gpo.filters.kalman.adjoint import (
    Adjoint,
    undo_drop_of_columns,
    undo_element,
    undo_move_of_factor,
    undo_move_of_mean,
    undo_reset,
    undo_steady_row,
)
from ssm_gpo.filters.kalman.algebra import (
    view,
)
from ssm_gpo.filters.kalman.loop import FULL_STEP, Law, Sizes, row_at, start_of
from ssm_gpo.filters.kalman.tape import (
    Stretch,
    Tape,
    pop_floats,
    pop_integer,
    pop_variables,
)


class Adjoints(NamedTuple):
    """The arrays of an `Adjoint` for each point. They start at zero."""

    means: Floats
    matrices: Floats
    gains: Floats
    log_spreads: Floats
    # Whether steady steps have been undone, and the full row before them not yet.
    is_steady: Integers
    # Work space for all points: a vector of each variable twice, and a matrix like S.
    vectors: Floats
    matrix: Floats


class Wanted(NamedTuple):
    """The derivatives that would be dear to take in vain."""

    # For each row of the transition matrix, the range of columns that may depend on parameters.
    ranges: Integers
    design: Integer


def recurse(
    steps: Steps,
    counted: Counted,
    sizes: Sizes,
    tape: Tape,
    stretch: Stretch,
    adjoints: Adjoints,
    transitions: Strided,
    seen: Law,
    observed: Strided,
    kept: Floats,
    wanted: Wanted,
    move_bar: Law,
    seen_bar: Law,
) -> None:
    """Undo the steps that `loop.recurse` left on the tape, and add to the tables of derivatives."""
    k, m, room = sizes.states, sizes.observed, sizes.room
    n = k + sizes.shared_errors
    ranges = view(wanted.ranges, 0, (k, 2))
    for point in range(steps.n_points):
        c = counted.weights[point]
        if c == 0.0:
            continue
        adjoint = Adjoint(
            view(adjoints.means, point * n, (n,)),
            view(adjoints.matrices, point * (n + 2) * room, (n + 2, room)),
            view(adjoints.gains, point * m * n, (m, n)),
            view(adjoints.log_spreads, point * m, (m,)),
            view(adjoints.vectors, 0, (n,)),
            view(adjoints.vectors, n, (n,)),
        )
        for step in range(min(counted.n_steps[point], stretch.stop[0]) - 1, stretch.first - 1, -1):
            tape.end[0] = tape.step_ends[point * steps.n_steps + step]
            transition = view(transitions.values, start_of(transitions, point, step), (k, k))
            transition_bar = view(
                move_bar.matrix.values, start_of(move_bar.matrix, point, step), (k, k)
            )
            shift_bar = view(move_bar.offset.values, start_of(move_bar.offset, point, step), (k,))
            row = row_at(seen, observed, point, step, m, n)
            row_bar = row_at(seen_bar, observed, point, step, m, n)
            taped_gains = pop_integer(tape)
            if taped_gains != FULL_STEP:
                adjoints.is_steady[point] = 1
                for i in range(n):
                    adjoint.r[i] *= kept[i]
                undo_steady_row(adjoint, tape, taped_gains, c, row, row_bar, wanted.design)
                a = view(tape.values, pop_floats(tape, k), (k,))
                undo_move_of_mean(adjoint, a, transition, ranges, shift_bar, transition_bar)
                continue
            if steps.observes[step]:
                undo_reset(adjoint, kept)
                is_steady = adjoints.is_steady[point]
                for j in range(m - 1, -1, -1):
                    if not np.isnan(row.values[j]):
                        undo_element(adjoint, tape, c, row, row_bar, j, is_steady, wanted.design)
                adjoints.is_steady[point] = 0
            undo_drop_of_columns(adjoint, tape)
            if steps.moves[step]:
                a, factor = pop_variables(tape, k)
                loading_bar = view(
                    move_bar.scale.values, start_of(move_bar.scale, point, step), (k, sizes.noises)
                )
                spare = view(adjoints.matrix, 0, factor.shape)
                undo_move_of_factor(
                    adjoint.rows, factor, transition, ranges, transition_bar, loading_bar, spare
                )
                undo_move_of_mean(adjoint, a, transition, ranges, shift_bar, transition_bar)
