"""An autoregression seen through noise, and its likelihood as one multivariate normal."""

import numpy as np
import pymc as pm
from scipy import linalg, optimize, stats
from statsmodels.tools.numdiff import approx_hess3

import ssm_gpo as ssm

LENGTH = 80


def series(seed=1):
    rng = np.random.default_rng(seed)
    return 8 + np.linalg.cholesky(covariance(0.7, 1.0)) @ rng.normal(size=LENGTH)


def covariance(phi, sigma, noise=1.0):
    state = linalg.toeplitz(phi ** np.arange(LENGTH)) * sigma**2 / (1 - phi**2)
    return state + noise**2 * np.eye(LENGTH)


def exact_loglik(mu, phi, sigma):
    return stats.multivariate_normal(np.full(LENGTH, mu), covariance(phi, sigma)).logpdf(series())


def exact_fit(log_prior=lambda x: 0.0):
    """The maximiser over (mu, phi, sigma), the maximum, and the standard errors."""

    def loss(x):
        return -exact_loglik(*x) - log_prior(x)

    limits = [(None, None), (-0.99, 0.99), (0.01, None)]
    found = optimize.minimize(loss, [8, 0.7, 1], bounds=limits, tol=1e-12)
    return found.x, -found.fun, np.sqrt(np.diag(np.linalg.inv(approx_hess3(found.x, loss))))


def autoregression(mu, phi, sigma, *, scale=1.0, data=None):
    def initial():
        pm.Normal("x", 0, sigma / pm.math.sqrt(1 - phi**2))

    def transition(x):
        pm.Normal("x", phi * x, sigma)

    def observation(x):
        pm.Normal("y", mu + x, scale)

    data = series() if data is None else data
    ssm.StateSpace("series", initial, transition, observation, data=scale * data)


def standard_model(scale=1.0, data=None):
    """The prior of `mu` is eight standard deviations from its estimate."""
    with pm.Model() as model:
        mu, phi = pm.Normal("mu", 0, scale), pm.Uniform("phi", -1, 1)
        autoregression(mu, phi, pm.HalfNormal("sigma", scale), scale=scale, data=data)
    return model


def fit(model=None, **options):
    return ssm.fit(model=model, **{"random_seed": 0, "progressbar": False} | options)


def vector(idata, group):
    return np.array([float(idata[group][name]) for name in ("mu", "phi", "sigma")])
