"""Cholera deaths in Dacca, 1891 to 1940: the model of King, Ionides, Pascual and Bouma (2008).

    python examples/cholera.py [--quick]

The fit takes some minutes. With --quick it stops early, and says so.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from scipy.interpolate import BSpline
from scipy.special import logsumexp

import ssm_gpo as ssm

DATA = Path(__file__).parent / "data"
CLASSES = ["S", "I", "R1", "R2", "R3"]
MORTALITY, FLOOR = 0.02, 1e-18
SHARES = np.array([0.621, 0.378, 0.000843, 0.000972, 1.16e-07])
PUBLISHED = {
    "recovery": 20.8,
    "waning": 19.1,
    "fatality": 0.06,
    "trend": -0.00498,
    "log_beta": [0.747, 6.38, -3.44, 4.23, 3.33, 4.55],
    "log_omega": np.log([0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124]),
    "noise": 3.13,
    "tau": 0.23,
    "start": SHARES / SHARES.sum(),
}


def covariates():
    """The population, and six cubic splines that repeat each year, at the start of every step."""
    census, years = pd.read_csv(DATA / "dacca_population.csv"), np.linspace(1891, 1941, 12_001)
    bump = BSpline.basis_element(np.arange(-2, 3), extrapolate=False)
    phases = (6 * (years[:, None] - 1 / 12) - np.arange(6) + 3) % 6 - 3
    table = {name: np.interp(years, census["year"], census[name]) for name in ("pop", "growth")}
    return table | {"time": years, "season": np.nan_to_num(bump(phases))}


def reported(deaths, mean, sd, is_broken):
    density = pm.math.exp(pm.logp(pm.Normal.dist(mean, sd), deaths))
    return pm.math.log(pm.math.switch(is_broken, 0, density) + FLOOR)


def dacca():
    deaths = pd.read_csv(DATA / "dacca_cholera.csv")["deaths"]
    deaths.index = pd.Index(1891 + (deaths.index + 1) / 12, name="year")
    with pm.Model(coords={"spline": range(6), "class": CLASSES}) as model:
        recovery, waning = pm.LogNormal("recovery", 3, 0.4), pm.LogNormal("waning", 1, 1.4)
        fatality, trend = pm.LogNormal("fatality", -2, 0.9), pm.Normal("trend", -0.005, 0.003)
        log_beta = pm.Normal("log_beta", [0, 4, 0, 4, 4, 4], 2.3, dims="spline")
        log_omega = pm.Normal("log_omega", -5, 3, dims="spline")
        noise, tau = pm.LogNormal("noise", 0.8, 0.5), pm.LogNormal("tau", -1.5, 0.5)
        start = pm.Dirichlet("start", np.ones(5), dims="class")
        pm.Deterministic("weeks_immune", 52.18 / waning)
        pm.Deterministic("case_fatality", fatality / (fatality + recovery + MORTALITY))

        def initial(pop):
            return dict(zip(CLASSES, pop * start, strict=True)) | {"dead": 0.0, "faults": 0}

        def transition(S, I, R1, R2, R3, dead, faults, pop, growth, season, t, dt):
            beta = pm.math.exp(season @ log_beta + trend * (t - dt - 1916.08))
            beta += pm.Normal("shock", 0, noise / pm.math.sqrt(dt))
            infected = (pm.math.exp(season @ log_omega) + beta * I / pop) * S
            # Each class feeds the next, and the last the first.
            old = pm.math.stack([S, I, R1, R2, R3])
            onward = [infected, recovery * I, *(3 * waning * old[2:])]
            outside = [growth + MORTALITY * pop, -fatality * I, 0, 0, 0]
            new = [
                old[k] + (onward[k - 1] - onward[k] + outside[k] - MORTALITY * old[k]) * dt
                for k in range(5)
            ]
            # As published, a path on which a class goes negative explains nothing that month.
            faults += pm.math.stack(new).min() < 0
            classes = {name: pm.math.maximum(x, 0) for name, x in zip(CLASSES, new, strict=True)}
            return classes | {"dead": dead + fatality * I * dt, "faults": faults}

        def observation(dead, faults):
            def draw(mean, sd, _, size):
                return pm.Normal.dist(mean, sd, size=size)

            pm.CustomDist("deaths", dead, tau * dead + FLOOR, faults > 0, logp=reported, dist=draw)

        clock = {"t0": 1891, "dt": 1 / 240, "accumulators": ["dead", "faults"]}
        functions = initial, transition, observation
        ssm.StateSpace("dacca", *functions, data=deaths, covariates=covariates(), **clock)
    return model


def score(model, params, n_particles, runs=8):
    """The log of the mean likelihood of several runs."""
    options = {"model": model, "n_particles": n_particles}
    return logsumexp(
        [ssm.loglik(params, random_seed=i, **options) for i in range(runs)], b=1 / runs
    )


if __name__ == "__main__":
    is_quick, model = "--quick" in sys.argv, dacca()
    budget = {"n_particles": 128, "max_evals": 600} if is_quick else {}
    mle = ssm.fit(model=model, random_seed=1, **budget)

    table = ssm.summary(mle)[["estimate", "std_error"]]
    table["published"] = np.concatenate([np.ravel(PUBLISHED[name]) for name in mle["mle"]])
    print(table.round(4), end="\n\n")
    print(ssm.summary(mle, var_names=["weeks_immune", "case_fatality"]), end="\n\n")
    for name, params in {"our estimate": mle, "the published one": PUBLISHED}.items():
        print(f"loglik at {name}: {score(model, params, 2000 if is_quick else 20_000):.1f}")
    print("as published: -3748.6")
