"""The Kalman filter in square-root form, for a model that the compiler proved linear Gaussian."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.algebra import flatten
from ssm_gpo.compiler.native.calling import native_function
from ssm_gpo.compiler.program import Program
from ssm_gpo.compiler.structure.gaussian import LinearGaussian
from ssm_gpo.filters import exact
from ssm_gpo.filters.exact import ExactFilter, Steps, Tables, entry, strided
from ssm_gpo.filters.kalman import factor, loop
from ssm_gpo.filters.kalman.factor import SLACK, Factor


class KalmanFilter(ExactFilter):
    """Its tables are the parts of each law, and then the observations."""

    def __init__(self, program: Program, laws: Sequence[LinearGaussian], *, native: bool) -> None:
        start, move, seen = laws
        observed = flatten([program.columns[name] for name in program.observation.values])
        later = Tables(program, [*move, *seen, observed])
        super().__init__(program, Tables(program, start), [later])
        kept = [name not in program.accumulators for name in program.states]
        self.kept = np.repeat(kept, [x.size for x in program.states.values()]).astype(float)
        self._loop = native_function(loop.recurse, exact, factor) if native else None
        size, noises = len(self.kept), [law.loading.shape[1] for law in laws]
        room = start.matrix.shape[1] + max(noises[0], 2 * size + SLACK) + noises[1] + 2 * noises[2]
        self._sizes = loop.Sizes(size, observed.size, noises[1], noises[2], room)

    def factor(self, tables: Sequence[Array], point: int) -> Factor:
        """At the start. If that is not valid, its mean is NaN."""
        mean, flat, loading, is_valid = (entry(x, point, 0)[0] for x in tables)
        return Factor(np.where(is_valid, mean, np.nan), flat, loading)

    def _start(self, n_points: int, /, *tables: Array) -> Any:
        if not self._loop:
            return [self.factor(tables, point) for point in range(n_points)]
        mean, flat, loading, is_valid = (x[:, 0, 0] for x in tables)
        sizes, n_flat, width = self._sizes, flat.shape[2], flat.shape[2] + loading.shape[2]
        n_rows = sizes.states + max(sizes.states, sizes.observed) + 1
        means, matrices = np.zeros((n_points, n_rows)), np.zeros((n_points, n_rows, sizes.room))
        means[:, : sizes.states] = np.where(is_valid[:, None], mean, np.nan)
        matrices[:, : sizes.states, :n_flat] = flat
        matrices[:, : sizes.states, n_flat:width] = loading
        counts = (np.full(n_points, count, dtype=np.int64) for count in (n_flat, width))
        return loop.Factors(means, matrices, *counts)

    def _advance(self, state: Any, steps: Steps, /, *tables: Array) -> None:
        move, seen, observed = laws_at(steps, tables)
        if self._loop:
            laws = (loop.Law(*map(strided, law)) for law in (move, seen))
            self._loop(steps, self._sizes, state, *laws, strided(observed), self.kept)
            return
        for point, own in enumerate(state):
            for step in range(steps.n_steps):
                if steps.moves[step]:
                    own.move(*(entry(x, point, step) for x in move))
                if steps.observes[step]:
                    own.append(*(entry(x, point, step) for x in seen))
                    steps.logliks[point, step] += observe(own, observed[0, step])
                    self.reset(own)

    def reset(self, own: Factor) -> None:
        if self.program.accumulators:
            own.mean[: own.size] *= self.kept
            own.matrix[: own.size] *= self.kept[:, None]


def laws_at(steps: Steps, tables: Sequence[Array]) -> tuple[list[Array], list[Array], Array]:
    """The transition, the observation and the data. An invalid step gets -inf in `steps`."""
    parts = [x[:, :, 0] for x in tables]
    (*move, is_move_valid), (*seen, is_seen_valid), observed = parts[:4], parts[4:8], parts[8]
    is_used = steps.observes & ~np.isnan(observed[0]).all(axis=1)
    is_invalid = (steps.moves & ~is_move_valid) | (is_used & ~is_seen_valid)
    np.copyto(steps.logliks, -np.inf, where=is_invalid)
    return move, seen, observed


def observe(own: Factor, values: Array) -> float:
    """Condition on the last rows one by one, which skips the missing ones, and drop them."""
    first = len(own.mean) - len(values)
    loglik = sum(own.condition(first + j, y) for j, y in enumerate(values) if not np.isnan(y))
    own.truncate(first)
    return loglik
