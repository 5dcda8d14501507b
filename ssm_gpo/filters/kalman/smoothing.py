"""The law of the states at each row, and exact draws of their paths.

The filter carries the last row's coordinates along as further rows of its factor. That gives them
in terms of this row's and of noise that no later row sees, so going back inverts nothing.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.program import Inputs
from ssm_gpo.filters.base import Pass, State, ZeroLikelihoodError
from ssm_gpo.filters.exact import ExactFilter, Steps, entry
from ssm_gpo.filters.kalman.factor import FLAT_ROUNDING, Factor
from ssm_gpo.filters.kalman.recursion import Recursion, observe


class Normal(NamedTuple):
    """mean + flat @ anything + loading @ standard normal noise."""

    mean: Array
    flat: Array
    loading: Array

    @classmethod
    def of(cls, own: Factor, rows: slice, width: int | None = None) -> "Normal":
        matrix = own.matrix[rows, :width].copy()
        return cls(own.mean[rows].copy(), matrix[:, : own.n_flat], matrix[:, own.n_flat :])

    def moments(self) -> tuple[Array, Array]:
        """The mean and the deviation. What is still flat has NaN and infinity."""
        is_flat = self.flat.any(axis=1)
        spread = np.sqrt(np.square(self.loading).sum(axis=1))
        return np.where(is_flat, np.nan, self.mean), np.where(is_flat, np.inf, spread)

    def draws(self, n: int, generator: np.random.Generator) -> Array:
        noise = generator.standard_normal((n, self.loading.shape[1]))
        return self.moments()[0] + noise @ self.loading.T

    def given(self, coordinates: "Normal") -> "Normal":
        """If our first coordinates have that law. Any others stay standard normal."""
        matrix, noise = np.hsplit(np.hstack([self.flat, self.loading]), [len(coordinates.mean)])
        flat = matrix @ coordinates.flat
        flat[np.abs(flat) < FLAT_ROUNDING * (np.abs(matrix) @ np.abs(coordinates.flat))] = 0.0
        loading = np.hstack([matrix @ coordinates.loading, noise])
        return Normal(self.mean + matrix @ coordinates.mean, flat, loading)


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


class KalmanPass(Pass):
    """One run that keeps, for each row, the `predicted` observations and the `filtered` states."""

    def __init__(self, engine: ExactFilter, recursion: Recursion, values: Inputs) -> None:
        self._engine, self._recursion, self._inputs, self._row = engine, recursion, values, 0
        self._own = Factor(*(x[0] for x in start_law(engine.start_tables(values, {}))))
        self.predicted: list[Normal] = []
        self.filtered: list[Normal] = []
        self.logliks = np.zeros(len(values.timeline))
        self.ess = np.full(len(self.logliks), np.inf)
        # The coordinates of the row before, in terms of each row's.
        self._earlier: list[Normal] = []

    def record(self, stop: int, size: int) -> Any:
        first = self._row
        self.advance(stop)
        return self.filtered[first:], self.predicted[first:]

    def state(self) -> State:
        return np.column_stack([self._own.mean, self._own.matrix])[: self._own.size]

    def advance(self, stop: int) -> None:
        own, span, self._row = self._own, range(self._row, stop), stop
        for rows, steps, tables in self._engine.step_tables(self._inputs, span, {}, 1):
            move, seen, observed = laws_at(steps, tables)
            for step, row in enumerate(rows):
                self.logliks[row] += steps.logliks[0, step]
                if steps.moves[step]:
                    own.move(*(entry(x, 0, step) for x in move))
                if steps.observes[step]:
                    own.append(*(entry(x, 0, step) for x in seen))
                    self.predicted.append(Normal.of(own, slice(-observed.shape[2], None)))
                    self.logliks[row] += observe(own, observed[0, step])
                    if not np.isfinite(self.logliks[row]):
                        raise ZeroLikelihoodError(row)
                    self._keep(own)
                    self._recursion.reset(own)

    def _keep(self, own: Factor) -> None:
        own.triangulate(own.size)
        width = min(own.matrix.shape[1], own.n_flat + own.size)
        self.filtered.append(Normal.of(own, slice(own.size), width))
        self._earlier.append(Normal.of(own, slice(own.size, None)))
        own.mean = np.concatenate([own.mean[: own.size], np.zeros(width)])
        own.matrix = np.vstack([own.matrix[: own.size, :width], np.eye(width)])

    def smoothed(self, n_paths: int, generator: np.random.Generator) -> tuple[Array, Array, Array]:
        """The means and deviations given all rows, and the paths."""
        n_flat, n_normal = (x.shape[1] for x in self.filtered[-1][1:])
        law = Normal(np.zeros(n_flat + n_normal), *np.hsplit(np.eye(n_flat + n_normal), [n_flat]))
        drawn, kept = generator.standard_normal((n_paths, n_flat + n_normal)), []
        for states, earlier in zip(self.filtered[::-1], self._earlier[::-1], strict=True):
            mean, spread = states.given(law).moments()
            paths = states.mean + drawn @ np.hstack(states[1:]).T
            kept.append((mean, spread, np.where(np.isnan(mean), np.nan, paths)))
            matrix, law = np.hstack(earlier[1:]), earlier.given(law)
            fresh = generator.standard_normal((n_paths, matrix.shape[1] - drawn.shape[1]))
            drawn = earlier.mean + np.hstack([drawn, fresh]) @ matrix.T
            if law.loading.shape[1] > len(law.mean) > 0:
                law = law._replace(loading=np.transpose(np.linalg.qr(law.loading.T, mode="r")))
        means, spreads, paths = map(np.array, zip(*kept[::-1], strict=True))
        return means, spreads, paths.swapaxes(0, 1)
