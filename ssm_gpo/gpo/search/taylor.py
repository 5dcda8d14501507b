"""Empirical Bayes for the surrogate of the last stage: how skewed, and how noisy."""

from dataclasses import dataclass

import numpy as np

from ssm_gpo.gpo.search.local_surrogate import BentSurrogate, LocalSurrogate
from ssm_gpo.gpo.surrogate import Array


@dataclass(frozen=True)
class Sample:
    """Finite values near the top, with `log_efforts` relative to a reference effort."""

    points: Array
    values: Array
    log_efforts: Array


class TaylorModel:
    """Empirical Bayes for a `LocalSurrogate` whose unit of length is one standard error.

    The hyperparameters are the size of the cubic terms, the rate at which higher terms shrink,
    and a log-linear model of the noise variance in effort and position. Each has a normal prior,
    because a few dozen points say little about them.
    """

    HIGHER_DEGREES = np.arange(3, 7)
    VAGUE = (100.0, 25.0, 4.0)
    SCALE_SKEW = 0.1
    # Rounding error, and the terms beyond the highest degree, count as noise.
    LEAST_NOISE, REMAINDER = 1e-10, 7

    def __init__(self, n_dims: int, noise: float, noise_decay: float = 1.0) -> None:
        self.n_dims, self.exact = n_dims, noise == 0
        cubic, decay = np.log(0.1**2 * max(1, n_dims / 6) / n_dims**2), np.log(0.15 / n_dims)
        level = 2 * np.log(max(noise, 1e-6))
        self.prior = np.array([cubic, decay, level, -noise_decay, *np.zeros(n_dims)])
        spreads = [2.0, 0.7, 1e-3 if self.exact else 1.5, 0.25, *np.full(n_dims, 0.3)]
        self.prior_precision = 1 / np.square(spreads)
        self.logs = self.prior.copy()

    def noise(self, log_effort: float) -> float:
        """Standard deviation of a value at the origin."""
        return 0.0 if self.exact else float(np.exp((self.logs[2] + self.logs[3] * log_effort) / 2))

    def change_frame(self, change: Array) -> None:
        """Follow the coordinates, when the frame is multiplied on the right by `change`."""
        self.logs[4:] = np.clip(self.logs[4:] @ change, -1.0, 1.0)

    def _features(self, sample: Sample) -> Array:
        return np.column_stack(
            [np.ones(len(sample.values)), sample.log_efforts, np.clip(sample.points, -3, 3)]
        )

    def _parts(self, sample: Sample) -> tuple[Array, Array, Array]:
        """Variances of the higher degrees, and of the noise and the remainder at each point."""
        higher = np.exp(self.logs[0] + self.logs[1] * (self.HIGHER_DEGREES - 3))
        squares = (sample.points**2).sum(axis=1)
        remainder = higher[-1] * np.exp(self.logs[1]) * squares**self.REMAINDER
        return higher, np.exp(self._features(sample) @ self.logs[2:]), remainder

    def condition(self, sample: Sample) -> LocalSurrogate:
        higher, noise, remainder = self._parts(sample)
        # The log of an unbiased estimate is low by half its variance, while that is small.
        bias = np.minimum(noise, 2 * np.sqrt(noise)) / 2
        straight = LocalSurrogate(
            sample.points,
            sample.values + bias,
            noise + remainder + self.LEAST_NOISE,
            curvature=np.ones(self.n_dims),
            variances=np.concatenate([self.VAGUE, higher]),
            scale_skew=self.SCALE_SKEW * self.n_dims**2 * higher[0],
        )
        return BentSurrogate(straight, sample.values + bias)

    def fit(self, sample: Sample, iterations: int = 8) -> LocalSurrogate:
        """Raise the marginal likelihood by average-information steps (Gilmour et al. 1995)."""
        limits, previous = np.full(len(self.logs), 1.5), np.zeros(len(self.logs))
        limits[1], limits[3:] = 0.7, 0.3
        for _ in range(iterations):
            surrogate = self.condition(sample)
            step = self._step(sample, surrogate)
            if step @ (step * self.prior_precision) < 0.02 and np.abs(step).max() < 0.15:
                return surrogate
            limits[step * previous < 0] /= 2
            previous = np.clip(step, -limits, limits)
            self.logs += previous
        return self.condition(sample)

    def _step(self, sample: Sample, surrogate: LocalSurrogate) -> Array:
        higher, noise, remainder = self._parts(sample)
        whitener, weights = surrogate.whitener(), surrogate.weights_
        precision = whitener.T @ whitener
        products = sample.points @ sample.points.T
        power = products * products
        # For each hyperparameter, with D the covariance's derivative: D @ weights, tr(D / K).
        diagonals = np.column_stack(
            [remainder, (self.REMAINDER - 3) * remainder, noise[:, None] * self._features(sample)]
        )
        moved, traces = diagonals * weights[:, None], np.diag(precision) @ diagonals
        for order, variance in enumerate(higher):
            power *= products
            shares = variance * np.array([1.0, order])
            moved[:, :2] += np.outer(power @ weights, shares)
            traces[:2] += np.vdot(precision, power) * shares
        radial = np.sqrt(surrogate.scale_skew) * surrogate.radial_points_
        moved[:, 0] += radial @ (weights @ radial)
        traces[0] += np.vdot(precision @ radial, radial)
        gradient = (weights @ moved - traces) / 2 - self.prior_precision * (self.logs - self.prior)
        whitened = whitener @ moved
        return np.linalg.solve(whitened.T @ whitened / 2 + np.diag(self.prior_precision), gradient)
