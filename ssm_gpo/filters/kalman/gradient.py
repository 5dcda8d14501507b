"""The memory of the Kalman filter's reverse pass, and the call of it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.grid import certain_values
from ssm_gpo.filters.exact import Counted, ExactFilter, Steps, Strided, strided
from ssm_gpo.filters.exact_gradient import Room, summed_like
from ssm_gpo.filters.kalman import reverse
from ssm_gpo.filters.kalman.loop import Law, Sizes
from ssm_gpo.filters.kalman.recursion import (
    NO_TAPE,
    Recursion,
    laws_at,
    runner,
    sizes_of,
    start_law,
)
from ssm_gpo.filters.kalman.reverse import Adjoints, Wanted
from ssm_gpo.filters.kalman.tape import ROTATION_FLOATS, Stretch, Tape
from ssm_gpo.filters.reverse_tables import Derivation

# The places of two matrices among the tables of a step.
_TRANSITION, _DESIGN = 1, 5


class _Taped(NamedTuple):
    steps: Steps
    tape: Tape
    stretch: Stretch
    move: Sequence[Array]
    seen: Sequence[Array]
    observed: Array


class ReversibleKalman:
    """A `Reversible`. The last three arguments are those of `Recursion`."""

    def __init__(
        self,
        engine: ExactFilter,
        derivation: Derivation,
        kept: Array,
        shapes: tuple[int, int, int],
        *,
        native: bool,
    ) -> None:
        self._kept, self._shapes, self._is_native = kept, shapes, native
        _, flat, loading, _ = engine.first.outputs
        self._n_flat, self._width = flat.shape[-1], flat.shape[-1] + loading.shape[-1]
        self._sizes = sizes = sizes_of(len(kept), self._n_flat, self._width, shapes)
        self._all_kept = np.append(kept, np.zeros(sizes.shared_errors))
        self.state_floats = sizes.height * sizes.room
        self.most_floats, self.least_floats = _full_floats(sizes), _steady_floats(sizes)
        self._loop = runner(reverse.recurse, native)

        is_active = derivation.later[0].is_active
        (transition,) = certain_values([engine.later[0].outputs[_TRANSITION]], {}, 1)
        is_wanted = np.isnan(transition[0]) & is_active[_TRANSITION]
        ranges = np.column_stack([is_wanted.argmax(1), len(kept) - is_wanted[:, ::-1].argmax(1)])
        ranges[~is_wanted.any(axis=1)] = 0
        self._wanted = Wanted(ranges.astype(np.int64), is_active[_DESIGN])

    def start(self, n_units: int, tables: Sequence[Array]) -> Recursion:
        arguments = start_law(tables), n_units, self._kept, self._shapes
        return Recursion(*arguments, native=self._is_native, is_for_gradient=True)

    def advance(
        self, state: Recursion, steps: Steps, tables: Sequence[Array], room: Room
    ) -> tuple[int, _Taped]:
        tape, stop = NO_TAPE, np.array([steps.n_steps], np.int64)
        if room.is_taped:
            step_ends = np.empty(steps.logliks.size, np.int64)
            tape = Tape(True, np.empty(room.n_floats), np.zeros(1, np.int64), step_ends)
        floats = room.n_floats // steps.n_points, self.most_floats, self.least_floats
        stretch, laws = Stretch(room.first_step, *floats, stop), laws_at(steps, tables)
        state.add_logliks(steps, *laws, tape, stretch)
        return int(stop[0]), _Taped(steps, tape, stretch, *laws)

    def last_adjoint(self, weights: Array) -> Adjoints:
        n_units, m, room = len(weights), self._sizes.observed, self._sizes.room
        n = len(self._all_kept)
        return Adjoints(
            means=np.zeros((n_units, n)),
            matrices=np.zeros((n_units, n + 2, room)),
            gains=np.zeros((n_units, m, n)),
            log_spreads=np.zeros((n_units, m)),
            is_steady=np.zeros(n_units, np.int64),
            vectors=np.zeros((2, n)),
            matrix=np.zeros((n, room)),
        )

    def reverse(self, adjoint: Adjoints, tape: _Taped, counted: Counted) -> Sequence[Any]:
        seen, transitions = Law(*map(strided, tape.seen)), strided(tape.move[1])
        move_bar = Law(*(strided(np.zeros(x.shape)) for x in tape.move))
        seen_bar = Law(*(Strided(np.zeros(x.values.shape), *x[1:]) for x in seen))
        tables = transitions, seen, strided(tape.observed), self._all_kept
        pass_back = tape.steps, counted, self._sizes, tape.tape, tape.stretch, adjoint
        self._loop(*pass_back, *tables, self._wanted, move_bar, seen_bar)
        # Each law's last table says whether it is valid.
        bars = [[x.values[:, :, None] for x in law] for law in (move_bar, seen_bar)]
        return [*bars[0], 0.0, *bars[1]]

    def start_cotangents(self, adjoint: Adjoints, tables: Sequence[Array]) -> Sequence[Any]:
        k = self._sizes.states
        means, matrices = adjoint.means[:, None, None, :k], adjoint.matrices[:, None, None, :k]
        found = means, matrices[..., : self._n_flat], matrices[..., self._n_flat : self._width]
        return list(map(summed_like, tables, found))


def _full_floats(sizes: Sizes) -> int:
    """The most that a step leaves on the tape. A steady one leaves less, even with its gains."""
    n = sizes.states + sizes.shared_errors
    rotation, variables = sizes.room + ROTATION_FLOATS, (n + 1) * (sizes.room + 1) + 1
    move, drop_of_columns, element = variables, n * rotation + 3, rotation + variables + 1
    return move + drop_of_columns + sizes.observed * element + 1


def _steady_floats(sizes: Sizes) -> int:
    return sizes.states + sizes.observed * (sizes.states + sizes.shared_errors + 1) + 1
