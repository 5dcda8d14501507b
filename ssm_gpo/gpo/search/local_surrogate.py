"""Gaussian processes for the neighbourhood of a summit, in the coordinates of its frame.

A kernel (z·z')^k is a random polynomial of degree k, so a sum of them is a prior over Taylor
series. Gradient and Hessian at the origin are then linear in the data, with known covariance, and
skew goes to the higher terms instead of biasing them.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from ssm_gpo.gpo.surrogate import Array, Surrogate, matern

# Prior variances of the height and the slope, which are vague; of the factor by which the whole
# prior curvature may be off; and of the difference in bias between two efforts, in noise variances.
_HEIGHT, _SLOPE, _COMMON_FACTOR, _BIAS_ERROR = 100.0, 25.0, 0.1, 0.25
# The terms z_i |z|² and |z|⁴ arise when one coordinate is a scale for all the others. Their prior
# variance, in that of the other terms of their degree, is this share of the squared dimension.
_RADIAL_SHARE = 0.03
# Hyperparameters have normal priors on their logarithms, since a few dozen points say little.
_PRIOR_SPREADS = np.array([1.5, 2.0, 2.0, 0.5])
# In units of a logarithm: the longest step of empirical Bayes, and one that ends it. The first
# shrinks by this factor each time, so that steps cannot cycle.
_LONGEST_STEP, _SHORT_STEP, _DAMPING = 2.0, 0.3, 0.75
# Rounding error counts as noise.
_LEAST_NOISE = 1e-10


class Sample(NamedTuple):
    """Finite values, their noise variances, and their efforts."""

    points: Array
    values: Array
    noise: Array
    efforts: Array


class Sizes(NamedTuple):
    """Prior variances of the terms of degree 2, 3 and 4 at unit distance; a factor on the noise."""

    quadratic: float
    cubic: float
    quartic: float
    noise: float


class TaylorSurrogate(Surrogate):
    """About the prior mean -z'Cz / 2. Terms beyond the fifth degree count as noise."""

    def __init__(self, sample: Sample, curvature: Array, sizes: Sizes) -> None:
        self.points_, self._sample = sample.points, sample
        self._curvature, self.sizes, self.whitener_ = curvature, sizes, None
        self._radial = _RADIAL_SHARE * len(curvature) ** 2
        # Each degree is smaller than the last by about this, and the series must converge.
        self._decay = min(sizes.quartic / sizes.cubic, 1 / len(curvature))
        residuals = sample.values - self.prior_mean(sample.points)
        self.weights_ = self.whitener().T @ (self.whitener() @ residuals)

    @classmethod
    def fitted(
        cls, sample: Sample, curvature: Array, prior: Sizes, start: Sizes, iterations: int
    ) -> "TaylorSurrogate":
        """Raise the marginal likelihood by average-information steps (Gilmour and others 1995)."""
        surrogate, precision, longest = (
            cls(sample, curvature, start),
            _PRIOR_SPREADS**-2,
            _LONGEST_STEP,
        )
        for _ in range(iterations):
            whitener, weights, logs = (
                surrogate.whitener(),
                surrogate.weights_,
                np.log(surrogate.sizes),
            )
            inverse, noise = whitener.T @ whitener, surrogate.sizes.noise * sample.noise
            parts = surrogate._terms(sample.points, sample.points)
            moved = np.column_stack([*(part @ weights for part in parts), noise * weights])
            traces = [*(np.vdot(inverse, part) for part in parts), np.diag(inverse) @ noise]
            gradient = (weights @ moved - traces) / 2 - precision * (logs - np.log(prior))
            step = np.linalg.solve(moved.T @ inverse @ moved / 2 + np.diag(precision), gradient)
            if np.abs(step).max() < _SHORT_STEP:
                break
            sizes = Sizes(*np.exp(logs + np.clip(step, -longest, longest)))
            surrogate, longest = cls(sample, curvature, sizes), longest * _DAMPING
        return surrogate

    def _terms(self, a: Array, b: Array) -> list[Array]:
        """The covariances of degree 2, of degree 3, and of the higher ones."""
        products, radial = a @ b.T, np.outer((a * a).sum(axis=1), (b * b).sum(axis=1))
        squares, (quadratic, cubic, quartic, _) = products * products, self.sizes
        higher = squares * squares * (1 + self._decay * products)
        return [
            quadratic * squares,
            cubic * products * (squares + self._radial * radial),
            quartic * (higher + self._radial * radial * radial),
        ]

    def _covariance(self, a: Array, b: Array) -> Array:
        common = _COMMON_FACTOR * np.outer(self.prior_mean(a), self.prior_mean(b))
        return sum(self._terms(a, b), _HEIGHT + _SLOPE * a @ b.T + common)

    def prior_mean(self, points: Array) -> Array:
        return -((points @ self._curvature) * points).sum(axis=1) / 2

    def prior_variance(self, points: Array) -> Array:
        return np.diag(self._covariance(points, points))

    def cross_covariance(self, points: Array) -> Array:
        return self._covariance(points, self.points_)

    def noise_variance(self) -> Array:
        squares = (self.points_**2).sum(axis=1)
        remainder = self.sizes.quartic * self._decay**2 * squares**6
        return self.sizes.noise * self._sample.noise + remainder + _LEAST_NOISE

    def training_covariance(self) -> Array:
        """Values at a lower effort than the highest share an unknown error in their bias."""
        _, _, noise, efforts = self._sample
        spreads = _BIAS_ERROR * np.minimum(noise, 1.0) * (efforts < efforts.max())
        shared = np.outer(spreads, spreads) * (efforts[:, None] == efforts)
        return super().training_covariance() + shared

    def gradient(self) -> Array:
        """At the origin, like all that follows."""
        return _SLOPE * (self.weights_ @ self.points_)

    def information(self) -> Array:
        """The posterior mean of minus the Hessian."""
        factor = 1 + _COMMON_FACTOR * self.weights_ @ self.prior_mean(self.points_)
        update = 2 * self.sizes.quadratic * (self.points_.T * self.weights_) @ self.points_
        return factor * self._curvature - update

    def gradient_covariance(self) -> Array:
        explained = self.whitener() @ (_SLOPE * self.points_)
        return _SLOPE * np.eye(len(self._curvature)) - explained.T @ explained

    def gradient_noise(self) -> Array:
        """The part of the gradient's covariance that is due to noise, and not to unknown shape."""
        weights = self.whitener().T @ (self.whitener() @ (_SLOPE * self.points_))
        return (weights.T * self.sizes.noise * self._sample.noise) @ weights

    def curvature_error(self, directions: Array) -> tuple[Array, Array]:
        """The posterior variance of the curvature along each column, and the part due to noise."""
        own = self.prior_mean(directions.T)
        cross = self.sizes.quadratic * (self.points_ @ directions) ** 2
        cross += _COMMON_FACTOR * np.outer(self.prior_mean(self.points_), own)
        prior = self.sizes.quadratic * (directions**2).sum(axis=0) ** 2 + _COMMON_FACTOR * own**2
        explained = self.whitener() @ cross
        from_noise = self.sizes.noise * self._sample.noise @ (self.whitener().T @ explained) ** 2
        return 4 * np.maximum(prior - (explained**2).sum(axis=0), 0.0), 4 * from_noise


class OutskirtsSurrogate(Surrogate):
    """The quadratic of a summit, and a Matérn 3/2 process for how the function departs from it."""

    def __init__(self, points: Array, falls: Array, noise: float, length: float) -> None:
        self.points_, self._noise, self._length, self.whitener_ = points, noise, length, None
        # Only what is higher than the quadratic speaks of higher ground; a wall would drown that.
        residuals = np.maximum(-falls - self.prior_mean(points), self.prior_mean(points))
        self._signal = float(np.mean(residuals**2)) + _LEAST_NOISE
        self.weights_ = self.whitener().T @ (self.whitener() @ residuals)

    def prior_mean(self, points: Array) -> Array:
        return -(points * points).sum(axis=1) / 2

    def _growth(self, points: Array) -> Array:
        """The quadratic is known to be right at the summit, and is less so with distance."""
        return (points * points).sum(axis=1) / self._length**2

    def prior_variance(self, points: Array) -> Array:
        return self._signal * self._growth(points) ** 2

    def cross_covariance(self, points: Array) -> Array:
        correlation = matern(cdist(points, self.points_) / self._length)
        return (
            self._signal * np.outer(self._growth(points), self._growth(self.points_)) * correlation
        )

    def noise_variance(self) -> float:
        return self._noise**2 + _LEAST_NOISE
