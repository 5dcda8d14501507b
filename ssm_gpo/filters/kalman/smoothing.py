"""The law of the states at each row, and exact draws of their paths.

The filter carries the last row's coordinates along as further rows of its factor. That gives them
in terms of this row's and of noise that no later row sees, so going back inverts nothing.
"""

from typing import NamedTuple

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.program import Values
from ssm_gpo.filters.exact import ZeroLikelihoodError, entry
from ssm_gpo.filters.kalman.factor import FLAT_ROUNDING, Factor
from ssm_gpo.filters.kalman.filter import KalmanFilter, laws_at, start_law
from ssm_gpo.filters.kalman.recursion import observe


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


class KalmanPass:
    """One run that keeps, for each row, the `predicted` observations and the `filtered` states."""

    def __init__(self, engine: KalmanFilter, values: Values) -> None:
        own = Factor(*(x[0] for x in start_law(engine.start_tables(values, {}))))
        self.predicted: list[Normal] = []
        self.filtered: list[Normal] = []
        self.logliks = np.zeros(len(engine.program.timeline_of(values)))
        # The coordinates of the row before, in terms of each row's.
        self._earlier: list[Normal] = []
        for rows, steps, tables in engine.step_tables(values, {}, 1):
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
                    engine.recursion.reset(own)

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
