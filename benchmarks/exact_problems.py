"""Four problems, with 2 to 8 parameters, whose likelihood is known without particles."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pymc as pm
from peers import ROOT
from scipy import stats
from statsmodels.datasets import nile

import ssm_gpo as ssm


@dataclass(frozen=True)
class Problem:
    data: pd.DataFrame
    # For each parameter: the box, a value near the maximum, and pypomp's transformation.
    parameters: dict[str, tuple[float, float, float, str]]
    functions: Callable
    exact: Callable

    @property
    def box(self):
        return np.array([row[:2] for row in self.parameters.values()], dtype=float)

    def model(self):
        with pm.Model() as model:
            priors = {name: pm.Uniform(name, *row[:2]) for name, row in self.parameters.items()}
            ssm.StateSpace("series", *self.functions(**priors), data=self.data)
        return model

    def loglik(self, point):
        with np.errstate(all="ignore"):
            return np.nan_to_num(self.exact(self.data, *point), nan=-np.inf, neginf=-np.inf)


def on_a_grid(law, moves, log_densities):
    """`law` is that of x_0."""
    total = 0.0
    for logs in log_densities:
        law = (law @ moves) * np.exp(logs - logs.max())
        total, law = total + logs.max() + np.log(law.sum()), law / law.sum()
    return total


def stationary_state(rho, sigma, log_density):
    """A grid in units of sigma, fine enough that the trapezoid rule is exact to many digits."""
    spread = 1 / np.sqrt(1 - rho**2)
    grid, step = np.linspace(-7 * spread, 7 * spread, max(121, int(20 * spread)), retstep=True)
    moves = step * stats.norm.pdf(grid - rho * grid[:, None])
    return on_a_grid(step * stats.norm.pdf(grid, 0, spread), moves, log_density(sigma * grid))


def river():
    def functions(sigma_level, sigma_obs):
        return (
            lambda: pm.Normal("x", 1100, 300),
            lambda x: pm.Normal("x", x, sigma_level),
            lambda x: pm.Normal("y", x, sigma_obs),
        )

    def exact(data, sigma_level, sigma_obs):
        steps = np.arange(1, len(data) + 1)
        covariance = 300**2 + sigma_level**2 * np.minimum.outer(steps, steps)
        covariance += sigma_obs**2 * np.eye(len(data))
        return stats.multivariate_normal.logpdf(
            data["y"] - 1100, cov=covariance, allow_singular=True
        )

    parameters = {"sigma_level": (1, 400, 40, "log"), "sigma_obs": (1, 400, 120, "log")}
    return Problem(
        pd.DataFrame({"y": nile.load_pandas().data["volume"]}), parameters, functions, exact
    )


def autoregressive(mu, rho, sigma):
    return (
        lambda: pm.Normal("x", mu, sigma / pm.math.sqrt(1 - rho**2)),
        lambda x: pm.Normal("x", mu + rho * (x - mu), sigma),
    )


def volatility_loglik(data, mu, rho, sigma):
    y = data["y"].to_numpy()[:, None]
    return stationary_state(rho, sigma, lambda x: stats.norm.logpdf(y, 0, np.exp((mu + x) / 2)))


def volatility():
    def functions(mu, rho, sigma):
        return *autoregressive(mu, rho, sigma), lambda x: pm.Normal("y", 0, pm.math.exp(x / 2))

    y = pd.read_csv(ROOT / "examples/data/sp500.csv")["returns"]
    parameters = {
        "mu": (-4, 4, -0.9, "none"),
        "rho": (-0.995, 0.995, 0.94, "atanh"),
        "sigma": (0.01, 2, 0.37, "log"),
    }
    return Problem(pd.DataFrame({"y": y}), parameters, functions, volatility_loglik)


def regimes():
    def functions(low, gap, rise, fall):
        return (
            lambda: {"x": 0},
            lambda x: pm.Bernoulli("x", pm.math.switch(x, 1 - fall, rise)),
            lambda x: pm.Poisson("y", low + gap * x),
        )

    def exact(data, low, gap, rise, fall):
        logs = stats.poisson.logpmf(data["y"].to_numpy()[:, None], [low, low + gap])
        return on_a_grid(np.array([1.0, 0]), np.array([[1 - rise, rise], [fall, 1 - fall]]), logs)

    rng, state, y = np.random.default_rng(0), 0, []
    for _ in range(200):
        state = rng.random() < (0.85 if state else 0.1)
        y.append(rng.poisson(6 + 7 * state))
    parameters = {
        "low": (0.5, 30, 6, "log"),
        "gap": (0.1, 30, 7, "log"),
        "rise": (0.001, 0.999, 0.1, "logit"),
        "fall": (0.001, 0.999, 0.15, "logit"),
    }
    return Problem(pd.DataFrame({"y": y}), parameters, functions, exact)


def counts():
    def functions(intercept, rho, sigma, **betas):
        def observation(x, **columns):
            effect = sum(betas[f"beta{i}"] * columns[f"u{i}"] for i in range(5))
            pm.Poisson("y", pm.math.exp(intercept + effect + x))

        return *autoregressive(0, rho, sigma), observation

    def exact(data, intercept, rho, sigma, *betas):
        y, level = (
            data["y"].to_numpy()[:, None],
            intercept + data.drop(columns="y").to_numpy() @ betas,
        )
        return stationary_state(
            rho, sigma, lambda x: stats.poisson.logpmf(y, np.exp(level[:, None] + x))
        )

    rng, x, betas = np.random.default_rng(0), [0.0], [0.3, -0.2, 0.1, 0.0, 0.4]
    for _ in range(200):
        x.append(0.6 * x[-1] + 0.25 * rng.normal())
    data = pd.DataFrame(rng.normal(size=(200, 5))).add_prefix("u")
    data["y"] = rng.poisson(np.exp(2 + data.to_numpy() @ betas + x[1:]))
    parameters = {
        "intercept": (0, 4, 2, "none"),
        "rho": (-0.995, 0.995, 0.6, "atanh"),
        "sigma": (0.01, 1, 0.25, "log"),
    }
    parameters |= {f"beta{i}": (-1, 1, beta, "none") for i, beta in enumerate(betas)}
    return Problem(data, parameters, functions, exact)


PROBLEMS = {make.__name__: make for make in (river, volatility, regimes, counts)}
