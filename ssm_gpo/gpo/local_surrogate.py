"""Gaussian processes for the neighbourhood of a point, in coordinates shaped by the curvature.

A kernel (z·z')^k is a random polynomial of degree k, so a sum of them is a prior over Taylor
series. Gradient and Hessian at the origin are then linear in the data, with known covariance,
and skew goes to the higher terms instead of biasing them.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from ssm_gpo.gpo.surrogate import Array, Surrogate, matern

MATERN_LENGTH = 2.0


def _radial(points: Array) -> Array:
    return points * (points * points).sum(axis=1, keepdims=True)


class LocalSurrogate(Surrogate):
    """Polynomial plus Matérn 3/2 kernel, about the prior mean -sum(curvature z²) / 2.

    `variances[k]` is the prior variance of the terms of degree k at unit distance, and
    `roughness` that of the Matérn part. `scale_skew` is the variance of the terms z_i |z|², which
    arise when one coordinate is a scale that sets the curvature of all the others. `noise` has one
    variance for each point.
    """

    def __init__(
        self,
        points: Array,
        values: Array,
        noise: Array,
        *,
        curvature: Array,
        variances: Array,
        roughness: float = 0.0,
        scale_skew: float = 0.0,
    ) -> None:
        self.points_, self.noise, self.whitener_ = points, noise, None
        self.curvature, self.variances, self.roughness = curvature, variances, roughness
        self.scale_skew, self.radial_points_ = scale_skew, _radial(points)
        residuals = values - self.prior_mean(points)
        self.weights_ = self.whitener().T @ (self.whitener() @ residuals)

    def _polynomial(self, products: Array) -> Array:
        total = self.variances[-1] * products
        for variance in self.variances[-2:0:-1]:
            total += variance
            total *= products
        return total + self.variances[0]

    def prior_mean(self, points: Array) -> Array:
        return -0.5 * ((points * points) @ self.curvature)

    def prior_variance(self, points: Array) -> Array:
        squares = (points * points).sum(axis=1)
        return self._polynomial(squares) + self.roughness + self.scale_skew * squares**3

    def cross_covariance(self, points: Array) -> Array:
        covariance = self._polynomial(points @ self.points_.T)
        if self.roughness:
            covariance += self.roughness * matern(cdist(points, self.points_) / MATERN_LENGTH)
        if self.scale_skew:
            covariance += self.scale_skew * _radial(points) @ self.radial_points_.T
        return covariance

    def noise_variance(self) -> Array:
        return self.noise

    def cubic_slopes(self, points: Array) -> Array:
        """Gradient of the posterior mean's cubic terms, at each of `points`."""
        products = (points @ self.points_.T) ** 2
        slopes = 3 * self.variances[3] * (products * self.weights_) @ self.points_
        skew = self.scale_skew * (self.weights_ @ self.radial_points_)
        squares = (points * points).sum(axis=1, keepdims=True)
        return slopes + squares * skew + 2 * (points @ skew)[:, None] * points

    def gradient(self) -> Array:
        """Posterior mean of the polynomial part's gradient at the origin."""
        return self.variances[1] * (self.weights_ @ self.points_)

    def information(self) -> Array:
        """Posterior mean of minus the polynomial part's Hessian at the origin."""
        update = 2 * self.variances[2] * (self.points_.T * self.weights_) @ self.points_
        return np.diag(self.curvature) - update

    def gradient_covariance(self) -> Array:
        explained = self.whitener() @ (self.variances[1] * self.points_)
        return self.variances[1] * np.eye(len(self.curvature)) - explained.T @ explained

    def curvature_error(self, directions: Array) -> tuple[Array, Array]:
        """Posterior variance of the curvature along each column, and the part due to noise."""
        explained = self.whitener() @ (2 * self.variances[2] * (self.points_ @ directions) ** 2)
        prior = 4 * self.variances[2] * (directions**2).sum(axis=0) ** 2
        total = np.maximum(prior - (explained**2).sum(axis=0), 0.0)
        return total, self.noise @ (self.whitener().T @ explained) ** 2


class BentSurrogate(LocalSurrogate):
    """Adds to a fitted surrogate the one quartic term that its cubic terms foretell.

    A ridge -(y - k x²)² / 2 has the cubic term k x² y and the quartic term -k² x⁴ / 2, which a
    prior that treats all directions alike would take for curvature along x. In general the
    quartic term is a multiple, between about -1/2 and 0, of the cubic's squared gradient.
    """

    MEAN, VARIANCE = -0.3, 0.25

    def __init__(self, straight: LocalSurrogate, values: Array) -> None:
        self.straight = straight
        self.bends_ = self._bend(straight.points_)
        super().__init__(
            straight.points_,
            values,
            straight.noise,
            curvature=straight.curvature,
            variances=straight.variances,
            scale_skew=straight.scale_skew,
        )

    def _bend(self, points: Array) -> Array:
        return (self.straight.cubic_slopes(points) ** 2).sum(axis=1)

    def prior_mean(self, points: Array) -> Array:
        return super().prior_mean(points) + self.MEAN * self._bend(points)

    def prior_variance(self, points: Array) -> Array:
        return super().prior_variance(points) + self.VARIANCE * self._bend(points) ** 2

    def cross_covariance(self, points: Array) -> Array:
        bent = self.VARIANCE * np.outer(self._bend(points), self.bends_)
        return super().cross_covariance(points) + bent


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
        cubic, decay = np.log(0.1**2 / n_dims**2), np.log(0.15 / n_dims)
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
