"""Gaussian process surrogates: the shared posterior, and the paper's Matérn 3/2 model.

Dahlin and Lindsten (2014), section 4; Rasmussen and Williams (2006), chapters 2 and 5.
"""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import linalg, optimize
from scipy.spatial.distance import cdist
from sklearn.base import BaseEstimator, RegressorMixin

Array = NDArray[Any]
Flags = NDArray[np.bool_]

# Limits of the hyperparameters, for inputs in the unit cube and standardised values.
LENGTH_LIMITS = (0.01, 100.0)
NOISE_TO_SIGNAL_LIMITS = (1e-10, 100.0)
_SIGNAL_LIMITS = (1e-4, 1e6)
# Where their search starts: a length scale, the ratio of noise to signal, and the signal. That
# start is tried beside the last optimum once in so many values.
_FIRST_LENGTH, _FIRST_RATIO, _FIRST_SIGNAL, _RESTART_EVERY = 0.5, 1e-3, 1.0, 5
# A relative gain in the marginal likelihood that no longer moves the next point.
_TOLERANCE = 1e-5
# Shares of the diagonal that are added to it in turn, until rounding leaves it a factor.
_JITTERS = (0.0, *np.logspace(-12, -2, 6))


def matern(distance: Array) -> Array:
    """Matérn 3/2 correlation at a distance measured in length scales."""
    scaled = np.sqrt(3.0) * distance
    return (1 + scaled) * np.exp(-scaled)


def inverse_factor(covariance: Array) -> Array:
    """Inverse of the lower Cholesky factor, with the least jitter that makes it exist."""
    for jitter in _JITTERS:
        padded = covariance + np.diag(jitter * np.diag(covariance)) if jitter else covariance
        factor, failed = linalg.lapack.dpotrf(padded, lower=True)
        if not failed:
            return linalg.lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
    raise linalg.LinAlgError("The surrogate's covariance matrix is not positive definite.")


class Surrogate:
    """A Gaussian process conditioned on noisy values; subclasses supply the prior."""

    points_: Array
    weights_: Array
    whitener_: Array | None

    def prior_mean(self, points: Array) -> Array | float:
        raise NotImplementedError

    def prior_variance(self, points: Array) -> Array | float:
        raise NotImplementedError

    def cross_covariance(self, points: Array) -> Array:
        """Prior covariance between `points` and the training points."""
        raise NotImplementedError

    def noise_variance(self) -> Array | float:
        raise NotImplementedError

    def training_covariance(self) -> Array:
        covariance = self.cross_covariance(self.points_)
        covariance[np.diag_indices_from(covariance)] += self.noise_variance()
        return covariance

    def whitener(self) -> Array:
        """Inverse Cholesky factor of the covariance of the training values."""
        if self.whitener_ is None:
            self.whitener_ = inverse_factor(self.training_covariance())
        return self.whitener_

    def release(self) -> None:
        """Drop the one array whose size is quadratic in the data; it is rebuilt on demand."""
        self.whitener_ = None

    def predict(self, X: ArrayLike, return_std: bool = False) -> Any:
        """Posterior mean of the noise-free function, and optionally its standard deviation."""
        points = np.asarray(X, dtype=float)
        cross = self.cross_covariance(points)
        mean = self.prior_mean(points) + cross @ self.weights_
        if not return_std:
            return mean
        explained = cross @ self.whitener().T
        variance = self.prior_variance(points) - (explained * explained).sum(axis=1)
        return mean, np.sqrt(np.maximum(variance, 0.0))


class MaternSurrogate(Surrogate, RegressorMixin, BaseEstimator):
    """Constant mean and Matérn 3/2 kernel, with every hyperparameter set by empirical Bayes.

    Parameters
    ----------
    noise : "gaussian" or float
        The variance of the noise, or "gaussian" to estimate it.
    start : array, optional
        `log_hyperparameters_` of an earlier fit, tried as well as the default start.
    max_iterations : int
        Limit on the quasi-Newton steps that maximise the marginal likelihood.
    """

    def __init__(
        self,
        *,
        noise: str | float = "gaussian",
        start: Array | None = None,
        max_iterations: int = 30,
    ) -> None:
        self.noise = noise
        self.start = start
        self.max_iterations = max_iterations

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Condition on finite values `y` at points `X` of the unit cube."""
        self.points_, values = np.array(X, dtype=float), np.asarray(y, dtype=float)
        n_dims = self.points_.shape[1]
        self.y_train_std_ = float(values.std()) or 1.0
        standardised = (values - values.mean()) / self.y_train_std_
        gaps = (self.points_.T[:, :, None] - self.points_.T[:, None, :]) ** 2

        def loss(logs: Array) -> tuple[float, Array]:
            return self._evidence(logs, gaps, standardised)[:2]

        starts = [np.log([_FIRST_LENGTH] * n_dims + [_FIRST_RATIO, _FIRST_SIGNAL])]
        # An earlier optimum is a fast start but can be a stale mode, so it has to win its place.
        if self.start is not None:
            starts = [self.start, *starts] if len(values) % _RESTART_EVERY == 0 else [self.start]
        limits = np.log([LENGTH_LIMITS] * n_dims + [NOISE_TO_SIGNAL_LIMITS, _SIGNAL_LIMITS])
        options = {"maxiter": self.max_iterations, "ftol": _TOLERANCE}
        fits = [
            optimize.minimize(loss, x, jac=True, method="L-BFGS-B", bounds=limits, options=options)
            for x in starts
        ]
        logs = self.log_hyperparameters_ = min(fits, key=lambda fit: fit.fun).x
        self.length_scales_ = np.exp(logs[:-2])
        self.signal_ = float(np.exp(logs[-1])) * self.y_train_std_**2
        self.noise_ = self._noise_ratio(logs) * self.signal_
        self.mean_ = values.mean() + self.y_train_std_ * self._evidence(logs, gaps, standardised)[2]
        self.scaled_points_ = self.points_ / self.length_scales_
        self.whitener_ = None
        self.weights_ = self.whitener().T @ (self.whitener() @ (values - self.mean_))
        return self

    def _noise_ratio(self, logs: Array) -> float:
        if isinstance(self.noise, str):
            return float(np.exp(logs[-2]))
        return self.noise / (np.exp(logs[-1]) * self.y_train_std_**2) + NOISE_TO_SIGNAL_LIMITS[0]

    def _evidence(self, logs: Array, gaps: Array, values: Array) -> tuple[float, Array, float]:
        """Negative log marginal likelihood, its gradient, and the best constant mean."""
        rates, signal, ratio = 3 * np.exp(-2 * logs[:-2]), np.exp(logs[-1]), self._noise_ratio(logs)
        scaled = np.sqrt(np.tensordot(rates, gaps, 1))
        decay = np.exp(-scaled)
        whitener = inverse_factor((1 + scaled) * decay + ratio * np.eye(len(values)))
        precision = whitener.T @ whitener
        mean = precision.sum(axis=0) @ values / precision.sum()
        weights = precision @ (values - mean)
        misfit = weights @ (values - mean) / signal
        loss = 0.5 * (misfit + len(values) * logs[-1]) - np.log(np.diag(whitener)).sum()
        slope = 0.5 * (precision - np.outer(weights, weights) / signal)
        by_length = rates * np.tensordot(gaps, slope * decay, 2)
        by_noise, by_signal = ratio * np.trace(slope), 0.5 * (len(values) - misfit)
        if not isinstance(self.noise, str):
            by_noise, by_signal = 0.0, by_signal - by_noise
        return float(loss), np.append(by_length, [by_noise, by_signal]), float(mean)

    def prior_mean(self, points: Array) -> float:
        return self.mean_

    def prior_variance(self, points: Array) -> float:
        return self.signal_

    def cross_covariance(self, points: Array) -> Array:
        return self.signal_ * matern(cdist(points / self.length_scales_, self.scaled_points_))

    def noise_variance(self) -> float:
        return self.noise_
