"""The Kalman filter in square-root form, for a model that the compiler proved linear Gaussian."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.algebra import flatten
from ssm_gpo.compiler.program import Program
from ssm_gpo.compiler.structure.gaussian import LinearGaussian
from ssm_gpo.filters.exact import ExactFilter, Steps, Tables
from ssm_gpo.filters.kalman.recursion import Recursion


class KalmanFilter(ExactFilter):
    """Its tables are the parts of each law, and then the observations."""

    def __init__(self, program: Program, laws: Sequence[LinearGaussian], *, native: bool) -> None:
        start, move, seen = laws
        observed = flatten([program.columns[name] for name in program.observation.values])
        later = Tables(program, [*move, *seen, observed])
        super().__init__(program, Tables(program, start), [later])
        noises = [law.loading.shape[1] for law in laws]
        noises[0] += start.matrix.shape[1]
        kept = 1.0 - program.flags(program.accumulators)
        self.recursion = Recursion(kept, observed.size, noises, native)

    def _start(self, n_points: int, /, *tables: Array) -> Any:
        return self.recursion.start(n_points, *start_law(tables))

    def _advance(self, state: Any, steps: Steps, /, *tables: Array) -> None:
        self.recursion.advance(state, steps, *laws_at(steps, tables))


def start_law(tables: Sequence[Array]) -> tuple[Array, Array, Array]:
    """The mean, the flat columns and the loading, over points. An invalid mean is NaN."""
    mean, flat, loading, is_valid = (x[:, 0, 0] for x in tables)
    return np.where(is_valid[:, None], mean, np.nan), flat, loading


def laws_at(steps: Steps, tables: Sequence[Array]) -> tuple[list[Array], list[Array], Array]:
    """The transition, the observation and the data. An invalid step gets -inf in `steps`."""
    parts = [x[:, :, 0] for x in tables]
    (*move, is_move_valid), (*seen, is_seen_valid), observed = parts[:4], parts[4:8], parts[8]
    is_used = steps.observes & ~np.isnan(observed).all(axis=2)
    is_invalid = (steps.moves & ~is_move_valid) | (is_used & ~is_seen_valid)
    np.copyto(steps.logliks, -np.inf, where=is_invalid)
    return move, seen, observed
