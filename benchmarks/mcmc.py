"""PMMH against PyMC's NUTS on the volatility model of 1,006 real returns, each on all cores."""

import time

import arviz as az
import pandas as pd
import pymc as pm
from peers import ROOT

import ssm_gpo as ssm

NAMES = ["mu", "rho", "sigma"]
COMMON = {"chains": 2, "cores": 2, "random_seed": 1, "progressbar": False}


def usual_nuts(returns):
    """The latent path as `pm.AR`, with the priors of `ssm.models.stochastic_volatility`."""
    with pm.Model():
        mu = pm.Normal("mu", pm.math.log((returns**2).mean()), 2)
        rho, sigma = pm.Uniform("rho", -1, 1), pm.HalfNormal("sigma", 1)
        first = pm.Normal.dist(mu, sigma / pm.math.sqrt(1 - rho**2))
        coefficients = pm.math.stack([mu * (1 - rho), rho])
        x = pm.AR(
            "x", coefficients, sigma, init_dist=first, constant=True, ar_order=1, shape=len(returns)
        )
        pm.Normal("returns", 0, pm.math.exp(x / 2), observed=returns)
        return pm.sample(**COMMON)


if __name__ == "__main__":
    returns = pd.read_csv(ROOT / "examples/data/sp500.csv")["returns"].to_numpy()
    model = ssm.models.stochastic_volatility(returns)
    samplers = {
        "NUTS, to_pymc": lambda: ssm.sample(model=model, method="nuts", draws=1000, **COMMON),
        "NUTS, pm.AR": lambda: usual_nuts(returns),
        "PMMH, with its fit": lambda: ssm.sample(model=model, draws=4000, **COMMON),
    }
    traces = {}
    for name, run in samplers.items():
        start = time.perf_counter()
        traces[name] = run()
        elapsed = time.perf_counter() - start
        least = az.summary(traces[name], var_names=NAMES)["ess_bulk"].min()
        print(
            f"{name:20}{elapsed:6.0f} s, lowest ESS {least:5.0f}, {least / elapsed:6.2f} a second",
            flush=True,
        )
    print(ssm.compare(traces, var_names=NAMES).round(3).to_string())
