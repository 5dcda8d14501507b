"""Log-likelihoods with a known maximum, row by row, behind noise like a particle filter's."""

import numpy as np

from ssm_gpo.gpo.deterministic import maximise as deterministic
from ssm_gpo.gpo.region import Region
from ssm_gpo.gpo.search.maximise import maximise
from ssm_gpo.gpo.search.setting import Effort

N_ROWS = 200
# Orthonormal columns that sum to zero.
WAVES = np.sqrt(2 / N_ROWS) * np.cos(
    np.outer(np.arange(N_ROWS) + 0.5, np.arange(1, 60)) * np.pi / N_ROWS
)


def noisy(function, variance, seed):
    """The log of an unbiased estimate: `variance / effort` at the top, and more further down."""
    rng = np.random.default_rng(seed)

    def objective(points, effort):
        with np.errstate(over="ignore", invalid="ignore"):
            rows = np.array([function(point) for point in points], float).reshape(len(points), -1)
            depths = np.clip(-rows.sum(axis=1, keepdims=True), 0, 1e6)
            spread = np.sqrt(variance / effort * (1 + depths / 25) / rows.shape[1])
            return rows + spread * rng.normal(size=rows.shape) - spread**2 / 2

    return objective


def differenced(function, step=1e-5):
    """With no noise, and with a gradient by central differences."""
    objective = noisy(function, 0.0, 0)

    def differentiable(points):
        steps = step * np.eye(points.shape[1])
        sums = [[objective(points + x, 1).sum(axis=1) for x in side] for side in (steps, -steps)]
        return objective(points, 1), np.subtract(*sums).T / (2 * step)

    return differentiable


def search(function, size, *, variance=50.0, warped=False, seed=0, **options):
    region = Region(np.full(size, -3.0), np.full(size, 3.0), np.broadcast_to(warped, size))
    if variance == 0:
        return deterministic.maximise(differenced(function), region, random_seed=seed, **options)
    options.setdefault("effort", Effort())
    return maximise(noisy(function, variance, seed), region, random_seed=seed, **options)


def squares(residuals):
    """The rows of a normal model whose log-likelihood is -|residuals(point)|² / 2."""

    def function(point):
        z = np.atleast_1d(residuals(point))
        return WAVES[:, : len(z)] @ z - z @ z / (2 * N_ROWS)

    return function


def gaussian(mean, covariance):
    whitener = np.linalg.inv(np.linalg.cholesky(covariance))
    return squares(lambda point: whitener @ (point - mean))


def regression(coefficients, log_scale, count):
    """Normal log-likelihood of an orthonormal regression, skewed by its scale. Its maximum is 0."""
    draws = np.random.default_rng(0).normal(size=(count, len(coefficients) + 1))
    columns = np.sqrt(count) * np.linalg.qr(draws)[0]
    design, errors = columns[:, 1:], columns[:, 0] * np.exp(log_scale)

    def function(point):
        residuals = (errors - design @ (point[:-1] - coefficients)) * np.exp(-point[-1])
        return 0.5 + log_scale - point[-1] - residuals**2 / 2

    return function
