"""The Kalman filter in square-root form, for a model that the compiler proved linear Gaussian."""

from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.algebra import flatten
from ssm_gpo.compiler.ir.graph import Node
from ssm_gpo.compiler.program import Graphs, Inputs, Program, Values
from ssm_gpo.compiler.structure.gaussian import LinearModel, linear_gaussian
from ssm_gpo.filters.base import (
    Filter,
    Pass,
    RowGradient,
    Settings,
    Smoothed,
    State,
    Traits,
    ZeroLikelihoodError,
)
from ssm_gpo.filters.exact import ExactFilter, Steps, add_by_row
from ssm_gpo.filters.exact_gradient import ExactGradient
from ssm_gpo.filters.kalman import loop
from ssm_gpo.filters.kalman.gradient import ReversibleKalman
from ssm_gpo.filters.kalman.recursion import (
    Laws,
    Recursion,
    joined,
    laws_at,
    runner,
    start_law,
    states_of,
)
from ssm_gpo.filters.kalman.smoothing import smoothed_moments, smoothed_paths
from ssm_gpo.filters.laws import Moments, NormalLaws, Normals
from ssm_gpo.filters.reverse_tables import Derivation
from ssm_gpo.filters.tables import Tables

# One kernel serves all models, so it pays as soon as Python would take longer than loading it: from
# about this many moves and observed elements.
_WORTH_LOADING = 1000


def reason(_program: Program, _data: Values) -> str:
    return "the model is linear Gaussian"


def build(program: Program, native: bool) -> Filter:
    laws = program.once("laws", lambda: linear_gaussian(program), given=program.row_kinds.gaps)
    return program.once(("kalman", native), lambda: KalmanFilter(program, laws, native=native))


class KalmanFilter(ExactFilter):
    """Its state has a row for each scalar: the mean, the loading, and then the flat columns."""

    traits = Traits("normal", is_deterministic=True, is_batched=True)

    def __init__(self, program: Graphs, laws: LinearModel, *, native: bool) -> None:
        start, move, seen = laws
        observed = flatten([program.columns[name] for name in program.observation.values])
        super().__init__(Tables(program, start), [Tables(program, [*move, *seen, observed])])
        self._kept, self._is_native = 1.0 - program.flags(program.accumulators), native
        self._shapes = move.loading.shape[1], observed.size, seen.matrix.shape[1] - program.width
        # If the kernel cannot be had, that must be known when the backend is chosen.
        runner(loop.recurse, native)

    def start(self, inputs: Inputs, settings: Settings, state: State | None = None) -> Pass:
        return self._pass(inputs, state, is_linked=False)

    def smooth(
        self, inputs: Inputs, settings: Settings, n_paths: int, generator: np.random.Generator
    ) -> Smoothed:
        forwards = self._pass(inputs, None, is_linked=True)
        record, n_flat = forwards.recorded(len(inputs.timeline)), forwards.recursion.n_flat
        paths = smoothed_paths(record, n_paths, generator, self._is_native)
        moments = cache(lambda: smoothed_moments(record, n_flat, self._is_native))
        if n_flat:
            paths[:, np.isnan(moments().mean)] = np.nan
        return Smoothed(paths, "backward sampling", moments)

    def gradient(self, program: Program, data: Values, parameters: Sequence[Node]) -> RowGradient:
        def derive() -> tuple[Derivation, ReversibleKalman]:
            derivation, own = Derivation(program, self, parameters), (self._kept, self._shapes)
            return derivation, ReversibleKalman(self, derivation, *own, native=self._is_native)

        return ExactGradient(*self.derived(parameters, derive), program, data)

    def is_worth_compiling(self, n_steps: float, n_particles: int) -> bool:
        _, n_observed, _ = self._shapes
        return n_steps * (1 + n_observed) >= _WORTH_LOADING

    def _pass(self, inputs: Inputs, state: State | None, *, is_linked: bool) -> "_KalmanPass":
        if state is None:
            start = start_law(self.start_tables(inputs, {}))
        else:
            mean, loading, flat = np.hsplit(state, [1, 1 + len(state)])
            start = Normals(mean.T, flat[None], loading[None])
        recursion = Recursion(
            start, 1, self._kept, self._shapes, native=self._is_native, is_linked=is_linked
        )
        return _KalmanPass(self, inputs, recursion, self._kept)

    def _start(self, n_points: int, /, *tables: Array) -> Recursion:
        start = start_law(tables)
        return Recursion(start, n_points, self._kept, self._shapes, native=self._is_native)

    def _advance(self, state: Recursion, steps: Steps, /, *tables: Array) -> None:
        state.add_logliks(steps, *laws_at(steps, tables))


class _KalmanPass(Pass):
    def __init__(
        self, engine: ExactFilter, inputs: Inputs, recursion: Recursion, kept: Array
    ) -> None:
        self._engine, self._inputs, self.recursion, self._kept = engine, inputs, recursion, kept
        self._row, n_rows = 0, len(inputs.timeline)
        self.logliks, self.ess = np.zeros(n_rows), np.full(n_rows, np.inf)

    def advance(self, stop: int) -> None:
        for steps, laws in self._chunks(stop):
            self.recursion.advance(steps, *laws)

    def record(self, stop: int, size: int) -> NormalLaws:
        record = self.recorded(stop)
        return NormalLaws(states_of(record), Moments(record.predicted_means, record.predicted_sds))

    def recorded(self, stop: int) -> loop.Record:
        record = joined([self.recursion.record(steps, *laws) for steps, laws in self._chunks(stop)])
        self._last = np.column_stack([record.means[-1], record.factors[-1]])
        return record

    def state(self) -> State:
        return np.where(self._kept[:, None], self._last, 0.0)

    def _chunks(self, stop: int) -> Iterator[tuple[Steps, Laws]]:
        """Each must be taken before the next is asked for, since its terms are then gathered."""
        span, self._row = range(self._row, stop), stop
        for rows, steps, tables in self._engine.step_tables(self._inputs, span, {}, 1):
            yield steps, laws_at(steps, tables)
            add_by_row(self.logliks, rows, steps.logliks[0])
            if not (is_possible := np.isfinite(steps.logliks[0])).all():
                raise ZeroLikelihoodError(rows[is_possible.argmin()])
