"""The two models of Dahlin and Lindsten (2014), with their settings and exact likelihoods."""

import warnings
from pathlib import Path

import numpy as np
import pymc as pm
from scipy import optimize, stats

import ssm_gpo as ssm

ROWS, PARTICLES, ZETA = 250, 1000, 0.01
OUTPUT = Path("output")
LINEAR_TRUTH, LINEAR_START = {"theta": 0.5}, {"theta": -0.98}
VOLATILITY_TRUTH, VOLATILITY_START = {"phi": 0.9, "sigma": 0.2}, {"phi": 0.5, "sigma": 0.5}
SPSA_GAINS = {"spsa_a": 0.03, "spsa_c": 0.04}


def linear_model(y):
    with pm.Model() as model:
        theta = pm.Uniform("theta", -1, 1)
        ssm.StateSpace(
            "linear",
            lambda: {"x": 0},
            lambda x: pm.Normal("x", theta * x, 1),
            lambda x: pm.Normal("y", x, 0.1),
            data=y,
        )
    return model


def volatility_model(y):
    with pm.Model() as model:
        phi, sigma = pm.Uniform("phi", -1, 1), pm.Uniform("sigma", 0, 2)
        ssm.StateSpace(
            "volatility",
            lambda: {"x": 0},
            lambda x: pm.Normal("x", phi * x, sigma),
            lambda x: pm.Normal("y", 0, 0.7 * pm.math.exp(x / 2)),
            data=y,
        )
    return model


def simulated(make_model, truth, seed):
    return ssm.simulate(truth, model=make_model(np.zeros(ROWS)), random_seed=seed)["y"].values[0, 0]


def linear_exact(y, theta):
    """The joint normal density, written down directly."""
    lags = np.subtract.outer(np.arange(len(y)), np.arange(len(y)))
    response = np.tril(float(theta) ** np.abs(lags))
    factor = np.linalg.cholesky(response @ response.T + 0.1**2 * np.eye(len(y)))
    return stats.norm.logpdf(np.linalg.solve(factor, y)).sum() - np.log(np.diag(factor)).sum()


def volatility_exact(y, phi, sigma):
    """The filtering recursion on a grid, in units of sigma."""
    reach = 7 * np.sqrt(np.sum(phi ** (2 * np.arange(len(y)))))
    grid = np.arange(-reach, reach, 0.6)
    moves = 0.6 * stats.norm.pdf(grid - phi * grid[:, None])
    law, total = 0.6 * stats.norm.pdf(grid), 0.0
    with np.errstate(all="ignore"):
        densities = stats.norm.pdf(y[:, None], 0, 0.7 * np.exp(sigma * grid / 2))
    for density in np.nan_to_num(densities):
        mass = law @ density
        law, total = (law * density / mass) @ moves, total + np.log(mass)
    return total


def exact_maximum(exact, y, starts, bounds):
    found = [optimize.minimize(lambda p: -exact(y, *p), s, bounds=bounds) for s in starts]
    best = min(found, key=lambda result: result.fun)
    return best.x, -best.fun


def linear_maximum(y):
    return exact_maximum(linear_exact, y, [[0.5]], [(-1, 1)])


def volatility_maximum(y):
    starts = [(0.9, 0.2), (0.2, 0.5), (-0.8, 0.2), (0.98, 0.05)]
    return exact_maximum(volatility_exact, y, starts, [(-1, 1), (0, 2)])


def fit(model, method, start, seed, max_evals=None):
    """The paper's settings for its two methods, and none for the default."""
    options = {"n_particles": PARTICLES, "max_evals": max_evals, "zeta": ZETA, "floor": None}
    options = {} if method == "gpo" else options | (SPSA_GAINS if method == "spsa" else {})
    with warnings.catch_warnings():
        # The scripts hold each estimate against the exact one instead.
        warnings.simplefilter("ignore", ssm.SSMWarning)
        return ssm.fit(
            model=model,
            method=method,
            initvals=start,
            random_seed=seed,
            progressbar=False,
            **options,
        )


def save(figure, name):
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / name, dpi=90)
    print(f"Saved {OUTPUT / name}")
