"""The memory of the Kalman filter's reverse pass, and the call of it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.grid import certain_values
from ssm_gpo.filters.exact import Counted, ExactFilter, Steps, Strided, strided
from ssm_gpo.filters.exact_gradient import Derivation, summed_like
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
from ssm_gpo.filters.kalman.tape import ROTATION_FLOATS, Tape

# The places of two matrices among the tables of a step.
_TRANSITION, _DESIGN = 1, 5


class _Taped(NamedTuple):
    steps: Steps
    tape: Tape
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
        self.tape_floats = _tape_floats(sizes)
        self._loop = runner(reverse.recurse, native)

        is_active = derivation.later[0].is_active
        (transition,) = certain_values([engine.later[0].outputs[_TRANSITION]], {}, 1)
        places = np.argwhere(np.isnan(transition[0]) & is_active[_TRANSITION])
        self._wanted = Wanted(len(places), places.astype(np.int64, order="C"), is_active[_DESIGN])

    def start(self, n_units: int, tables: Sequence[Array]) -> Recursion:
        arguments = start_law(tables), n_units, self._kept, self._shapes
        return Recursion(*arguments, native=self._is_native, is_for_gradient=True)

    def advance(
        self, state: Recursion, steps: Steps, tables: Sequence[Array], *, is_taped: bool
    ) -> _Taped:
        tape, n_steps = NO_TAPE, steps.n_points * steps.n_steps
        if is_taped:
            values = np.empty(n_steps * self.tape_floats)
            tape = Tape(True, values, np.zeros(1, np.int64), np.empty(n_steps, np.int64))
        laws = laws_at(steps, tables)
        state.add_logliks(steps, *laws, tape)
        return _Taped(steps, tape, *laws)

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
        pass_back = tape.steps, counted, self._sizes, tape.tape, adjoint
        self._loop(*pass_back, *tables, self._wanted, move_bar, seen_bar)
        # Each law's last table says whether it is valid.
        bars = [[x.values[:, :, None] for x in law] for law in (move_bar, seen_bar)]
        return [*bars[0], None, *bars[1]]

    def start_cotangents(self, adjoint: Adjoints, tables: Sequence[Array]) -> Sequence[Any]:
        k = self._sizes.states
        means, matrices = adjoint.means[:, None, None, :k], adjoint.matrices[:, None, None, :k]
        found = means, matrices[..., : self._n_flat], matrices[..., self._n_flat : self._width]
        return list(map(summed_like, tables, found))


def _tape_floats(sizes: Sizes) -> int:
    """The most that a full step leaves. A steady one leaves less, even with its gains."""
    n = sizes.states + sizes.shared_errors
    rotation, variables = sizes.room + ROTATION_FLOATS, (n + 1) * (sizes.room + 1) + 1
    move, drop_of_columns, element = variables, n * rotation + 3, rotation + variables + 1
    return move + drop_of_columns + sizes.observed * element + 1
