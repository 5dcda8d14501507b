"""Long tables, and likelihoods for them that owe nothing to ssm_gpo."""

import numpy as np
import pandas as pd
import pymc as pm
from scipy import optimize, stats
from statsmodels.tools.numdiff import approx_hess3

import ssm_gpo as ssm

PHI = 0.5


def levels_table(n_units, n_rows, *, spread=0.6, noise=0.3, seed=0):
    """Each site has a level, about which it is an autoregression that is seen through noise."""
    rng = np.random.default_rng(seed)
    y = rng.normal(0, 0.5, (n_units, n_rows)) @ weights(n_rows).T
    y += rng.normal(2, spread, (n_units, 1)) + np.reshape(noise, (-1, 1)) * rng.normal(size=y.shape)
    names = [f"site {i:04}" for i in range(n_units)]
    index = pd.MultiIndex.from_product([names, range(n_rows)], names=["site", "year"])
    return pd.DataFrame({"y": y.ravel()}, index).reset_index("site"), y


def weights(n_rows):
    return np.tril(PHI ** np.subtract.outer(np.arange(n_rows), np.arange(n_rows)).clip(0))


def covariance(n_rows, sigma, noise, spread=0.0):
    return spread**2 + sigma**2 * weights(n_rows) @ weights(n_rows).T + noise**2 * np.eye(n_rows)


def marginal_loglik(y, mu, spread, sigma, noise=0.3):
    own = covariance(y.shape[1], sigma, noise, spread)
    return stats.multivariate_normal.logpdf(y - mu, cov=own).sum()


def coords(table):
    return {"site": table["site"].unique()}


def add_panel(table, sigma, mean, noise):
    """`mean` and `noise` are functions of the site."""
    ssm.StateSpace(
        "panel",
        lambda: {"x": 0.0},
        lambda x: pm.Normal("x", PHI * x, sigma),
        lambda x, site: pm.Normal("y", mean(site) + x, noise(site)),
        data=table,
        by="site",
    )


def hierarchical(table, *, centred=True, sigma=None):
    with pm.Model(coords=coords(table)) as model:
        mu, spread = pm.Normal("mu", 0, 10), pm.HalfNormal("spread", 1)
        sigma = sigma or pm.HalfNormal("sigma", 1)
        if centred:
            level = pm.Normal("level", mu, spread, dims="site")
        else:
            level = pm.Deterministic(
                "level", mu + spread * pm.Normal("z", dims="site"), dims="site"
            )
        add_panel(table, sigma, lambda site: level[site], lambda site: 0.3)
    return model


def maximum(loglik, start, **options):
    """The point, its standard errors, and the height."""
    best = optimize.minimize(lambda x: -loglik(x), start, tol=1e-10, **options)
    errors = np.sqrt(np.diag(np.linalg.inv(-approx_hess3(best.x, loglik, 1e-4))))
    return best.x, errors, -best.fun
