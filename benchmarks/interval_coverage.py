"""How often the 95% intervals cover the truth, beside those of the exact likelihood.

    python benchmarks/interval_coverage.py [--datasets 200]

Each data set is 1,000 steps of a stochastic volatility model. The exact likelihood is quadrature
on a grid, and its intervals are formed in the same way: normal on the unconstrained scale. An
interval that `fit` withholds counts as a miss.
"""

import argparse
import warnings

import numpy as np
import pymc as pm
from scipy import optimize, stats
from statsmodels.tools.numdiff import approx_hess3

import ssm_gpo as ssm

LENGTH, NAMES, TRUTH = 1000, ["mu", "rho", "sigma"], np.array([-1.0, 0.95, 0.25])


def natural(point):
    return np.array([point[0], np.tanh(point[1] / 2), np.exp(point[2])])


def simulate(rng):
    mu, rho, sigma = TRUTH
    x, path = sigma / np.sqrt(1 - rho**2) * rng.normal(), []
    for shock in rng.normal(size=LENGTH):
        path.append(x := rho * x + sigma * shock)
    return np.exp((mu + np.array(path)) / 2) * rng.normal(size=LENGTH)


def exact_loglik(point, y):
    mu, rho, sigma = natural(point)
    spread = sigma / np.sqrt(1 - rho**2)
    grid, step = np.linspace(-6 * spread, 6 * spread, 121, retstep=True)
    transition = stats.norm.pdf(grid, rho * grid[:, None], sigma) * step
    densities = np.exp(-((mu + grid) + y[:, None] ** 2 * np.exp(-mu - grid)) / 2)
    predicted, totals = stats.norm.pdf(grid, 0, spread) * step, np.empty(LENGTH)
    for t, density in enumerate(densities):
        totals[t] = predicted @ density
        predicted = (predicted * density) @ transition / totals[t]
    return np.log(totals).sum() - LENGTH * np.log(2 * np.pi) / 2


def exact_interval(y, start, factor):
    """Lower and upper ends, and the maximum. `factor` only scales the search."""

    def loss(z):
        return -exact_loglik(start + factor @ z, y)

    found = optimize.minimize(loss, np.zeros(3), method="BFGS", options={"gtol": 2e-3})
    covariance = factor @ np.linalg.inv(approx_hess3(found.x, loss, 0.02)) @ factor.T
    point, half = start + factor @ found.x, stats.norm.ppf(0.975) * np.sqrt(np.diag(covariance))
    return natural(point - half), natural(point + half), -found.fun


def fit(y, seed):
    with pm.Model():
        mu, rho, sigma = pm.Normal("mu", 0, 2), pm.Uniform("rho", -1, 1), pm.HalfNormal("sigma", 1)

        def initial():
            pm.Normal("x", mu, sigma / pm.math.sqrt(1 - rho**2))

        def transition(x):
            pm.Normal("x", mu + rho * (x - mu), sigma)

        def observation(x):
            pm.Normal("y", 0, pm.math.exp(x / 2))

        ssm.StateSpace("returns", initial, transition, observation, data=y)
        with warnings.catch_warnings(action="ignore", category=ssm.SSMWarning):
            return ssm.fit(random_seed=seed, progressbar=False)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=200)
    count = parser.parse_args().datasets
    ours, exact, widths, regrets, doubted = [], [], [], [], 0
    for seed in range(count):
        y = simulate(np.random.default_rng(seed))
        idata = fit(y, seed)
        table, point = ssm.summary(idata), idata["fit"]["mean_vector"].values
        factor = np.linalg.cholesky(idata["fit"]["search_covariance"].values)
        lower, upper, maximum = exact_interval(y, point, factor)
        ours.append((table["lower"].values < TRUTH) & (table["upper"].values > TRUTH))
        exact.append((lower < TRUTH) & (upper > TRUTH))
        widths.append((table["upper"] - table["lower"]).values / (upper - lower))
        regrets.append(maximum - exact_loglik(point, y))
        if not table.attrs["success"]:
            doubted += 1
            print(f"data set {seed}: {table.attrs['message']}", flush=True)
    print("parameter  ssm_gpo  exact  difference     width ratio")
    for name, a, b, ratio in zip(NAMES, *map(np.transpose, (ours, exact, widths)), strict=True):
        gap = a.astype(float) - b
        print(
            f"{name:9} {a.mean():8.1%} {b.mean():6.1%} {gap.mean():+6.1%} ± {stats.sem(gap):.1%}"
            f" {np.nanmedian(ratio):11.3f}"
        )
    print(f"regret: median {np.median(regrets):.4f}, worst {max(regrets):.4f}")
    print(f"{doubted} of {count} fits gave a warning")


if __name__ == "__main__":
    main()
