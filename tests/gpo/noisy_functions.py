"""Functions with a known maximum, behind noise like a particle filter's."""

import numpy as np

from ssm_gpo.gpo.search.maximise import maximise
from ssm_gpo.gpo.search.setting import Effort, Region


def noisy(function, variance, seed):
    """The log of an unbiased estimate: `variance / effort` at the top, and more further down."""
    rng = np.random.default_rng(seed)

    def objective(points, effort):
        with np.errstate(over="ignore", invalid="ignore"):
            values = np.array([function(point) for point in points], dtype=float)
            spread = np.sqrt(variance / effort * (1 + np.clip(-values, 0, 1e6) / 25))
            return values + spread * rng.normal(size=len(values)) - spread**2 / 2

    return objective


def search(function, size, *, variance=50.0, warped=False, seed=0, **options):
    region = Region(np.full(size, -3.0), np.full(size, 3.0), np.broadcast_to(warped, size))
    options.setdefault("effort", Effort(exact=variance == 0))
    return maximise(noisy(function, variance, seed), region, random_seed=seed, **options)


def gaussian(mean, covariance):
    precision = np.linalg.inv(covariance)
    return lambda point: -0.5 * (point - mean) @ precision @ (point - mean)


def regression(coefficients, log_scale, count):
    """Normal log-likelihood of an orthonormal regression, skewed by its scale. Its maximum is 0."""

    def function(point):
        shift = point[-1] - log_scale
        squares = np.exp(2 * log_scale) + np.sum((point[:-1] - coefficients) ** 2)
        return count * (0.5 - shift - squares * np.exp(-2 * point[-1]) / 2)

    return function
