"""Small models, and answers for them that owe nothing to ssm_gpo."""

import os
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import settings
from scipy.special import logsumexp
from statsmodels.datasets import nile as nile_dataset
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import ssm_gpo as ssm

BACKENDS = ["numpy", "numba"]
QUIET = {"random_seed": 1, "progressbar": False}


def kalman(y, *, A, Q, H, R, m0, P0, c=0.0, d=0.0):
    """statsmodels' smoother for x_t = c + A x_{t-1} + N(0, Q) and y_t = d + H x_t + N(0, R).

    x_0 is N(m0, P0). Any of A, Q, H, R, c and d may have the rows on a leading axis.
    """
    y = np.asarray(y, dtype=float).reshape(len(y), -1)
    m0, P0 = np.atleast_1d(m0).astype(float), np.atleast_2d(P0).astype(float)
    (rows, m), k = y.shape, len(m0)
    shapes = [(k, k), (k, k), (m, k), (m, m), (k,), (m,)]
    A, Q, H, R, c, d = (
        np.broadcast_to(np.asarray(x, dtype=float), (rows, *shape))
        for x, shape in zip((A, Q, H, R, c, d), shapes, strict=True)
    )
    model = KalmanSmoother(m, k, tolerance=0)
    model.bind(y.copy())
    following = {"transition": A, "state_cov": Q, "state_intercept": c}
    matrices = {name: np.roll(x, -1, axis=0) for name, x in following.items()}
    for name, x in (matrices | {"design": H, "obs_cov": R, "obs_intercept": d}).items():
        model[name] = np.moveaxis(x, 0, -1).copy()
    model["selection"] = np.eye(k)
    model.initialize_known(c[0] + A[0] @ m0, A[0] @ P0 @ A[0].T + Q[0])
    return model.smooth()


def assert_unbiased(model, params, exact, *, runs=24, n_particles=512, max_error=0.1, **options):
    """The mean of the likelihood estimates is within its Monte Carlo error of the exact value."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The filter collapsed", ssm.SSMWarning)
        values = np.array(
            [
                ssm.loglik(
                    params, model=model, n_particles=n_particles, random_seed=seed, **options
                )
                for seed in range(runs)
            ]
        )
    estimate = logsumexp(values) - np.log(runs)
    error = np.exp(values - estimate).std(ddof=1) / np.sqrt(runs)
    assert error < max_error
    assert abs(estimate - exact) < 4.5 * error + 1e-6, (estimate, exact, error)


def one_series(initial, transition, observation, data, **options):
    """A model with no parameter."""
    with pm.Model() as model:
        ssm.StateSpace("s", initial, transition, observation, data=data, **options)
    return model


def watching(x, observation, data, **options):
    """A state that stays at `x`, so that a particle filter makes no error."""
    return one_series(lambda: {"x": x}, lambda x: {"x": x}, observation, data, **options)


def assert_exact(model, exact, params=None, rel=1e-6):
    """By the bootstrap filter on both backends, for a model whose particles are all alike."""
    for backend in BACKENDS:
        options = {"backend": backend, "filter_type": "bootstrap", "n_particles": 3}
        value = ssm.loglik(params or {}, model=model, random_seed=1, **options)
        assert value == pytest.approx(exact, rel=rel), backend


AR_PARAMS = {"phi": 0.7, "sigma": 0.8}


def ar_data(rows=30, seed=0):
    rng, x, y = np.random.default_rng(seed), 0.0, []
    for _ in range(rows):
        x = 0.7 * x + 0.8 * rng.normal()
        y.append(x + rng.normal())
    return np.array(y)


def ar_functions(column="y"):
    """An AR(1) state seen with unit noise. This declares its parameters in the enclosing model."""
    phi, sigma = pm.Uniform("phi", -1, 1), pm.HalfNormal("sigma", 1)
    return (
        lambda: pm.Normal("x", 0, 1),
        lambda x: pm.Normal("x", phi * x, sigma),
        lambda x: pm.Normal(column, x, 1),
    )


def ar_model(data, **options):
    with pm.Model() as model:
        ssm.StateSpace("ar", *ar_functions(), data=data, **options)
    return model


def ar_exact(y, phi=0.7, sigma=0.8):
    return kalman(y, A=phi, Q=sigma**2, H=1, R=1, m0=0, P0=1)


NILE_PARAMS = {"sigma_level": 38.0, "sigma_obs": 123.0}


def nile():
    frame = nile_dataset.load_pandas().data
    return pd.Series(frame["volume"].to_numpy(), frame["year"].astype(int), name="flow")


def nile_model(lower=0, upper=500):
    with pm.Model() as model:
        sigma_level, sigma_obs = (pm.Uniform(name, lower, upper) for name in NILE_PARAMS)
        ssm.StateSpace(
            "river",
            lambda: pm.Normal("level", 1100, 300),
            lambda level: pm.Normal("level", level, sigma_level),
            lambda level: pm.Normal("flow", level, sigma_obs),
            data=nile(),
        )
    return model


def nile_exact(y, sigma_level=38.0, sigma_obs=123.0):
    return kalman(y, A=1, Q=sigma_level**2, H=1, R=sigma_obs**2, m0=1100, P0=300**2)


def nile_surface(sigma_level, sigma_obs):
    """The log-likelihood over arrays of the parameters."""
    mean, variance, total = 1100.0, 300.0**2, 0.0
    for flow in nile():
        variance = variance + sigma_level**2
        spread = variance + sigma_obs**2
        total = total - (np.log(2 * np.pi * spread) + (flow - mean) ** 2 / spread) / 2
        mean, variance = mean + variance / spread * (flow - mean), variance - variance**2 / spread
    return total


def examples(count):
    """So many examples for a property. SSM_GPO_EXAMPLES=50 asks for fifty times as many."""
    return settings(max_examples=count * int(os.environ.get("SSM_GPO_EXAMPLES", 1)))
