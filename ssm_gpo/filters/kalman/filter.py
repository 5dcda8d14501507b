"""The Kalman filter in square-root form, for a model that the compiler proved linear Gaussian."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.algebra import flatten
from ssm_gpo.compiler.program import Graphs, Inputs, Program, Values
from ssm_gpo.compiler.structure.gaussian import LinearGaussian, linear_gaussian
from ssm_gpo.filters.base import Filter, Pass, Settings, Smoothed, State, Traits
from ssm_gpo.filters.exact import ExactFilter, Steps, Tables
from ssm_gpo.filters.kalman.recursion import Recursion
from ssm_gpo.filters.kalman.smoothing import KalmanPass, laws_at, start_law


def reason(_program: Program, _data: Values) -> str:
    return "the model is linear Gaussian"


def build(program: Program, native: bool) -> Filter:
    laws = program.once("laws", lambda: linear_gaussian(program), given=program.row_kinds.gaps)
    return program.once(("kalman", native), lambda: KalmanFilter(program, laws, native=native))


class KalmanFilter(ExactFilter):
    """Its tables are the parts of each law, and then the observations."""

    traits = Traits("normal", is_deterministic=True, is_batched=True)

    def __init__(self, program: Graphs, laws: Sequence[LinearGaussian], *, native: bool) -> None:
        start, move, seen = laws
        observed = flatten([program.columns[name] for name in program.observation.values])
        later = Tables(program, [*move, *seen, observed])
        super().__init__(Tables(program, start), [later])
        noises = [law.loading.shape[1] for law in laws]
        noises[0] += start.matrix.shape[1]
        kept = 1.0 - program.flags(program.accumulators)
        self.recursion = Recursion(kept, observed.size, noises, native)

    def start(self, inputs: Inputs, settings: Settings, state: State | None = None) -> Pass:
        return KalmanPass(self, self.recursion, inputs)

    def smooth(
        self, inputs: Inputs, settings: Settings, n_paths: int, generator: np.random.Generator
    ) -> Smoothed:
        forwards = KalmanPass(self, self.recursion, inputs)
        forwards.advance(len(inputs.timeline))
        means, spreads, paths = forwards.smoothed(n_paths, generator)
        return Smoothed(paths, "backward sampling", (means, spreads))

    def _start(self, n_points: int, /, *tables: Array) -> Any:
        return self.recursion.start(n_points, *start_law(tables))

    def _advance(self, state: Any, steps: Steps, /, *tables: Array) -> None:
        self.recursion.advance(state, steps, *laws_at(steps, tables))
