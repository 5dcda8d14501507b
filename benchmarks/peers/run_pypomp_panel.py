"""Panel iterated filtering in `pypomp`, with the perturbations and cooling of its usual example."""

import json
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp
from jax.scipy import stats

job = json.load(sys.stdin)
y = np.array(job["y"])
units = [f"u{i}" for i in range(y.shape[1])]


def rinit(theta_, key, covars, t0):
    return {"x": 0.0}


def rproc(X_, theta_, key, covars, t, dt):
    noise = jax.random.normal(key, jnp.shape(X_["x"]))
    return {"x": jnp.exp(-theta_["r"]) * X_["x"] + theta_["sigma"] * noise}


def dmeas(Y_, X_, theta_, covars, t):
    return stats.norm.logpdf(Y_["y"], X_["x"], theta_["tau"])


def to_logs(theta):
    return {name: jnp.log(value) for name, value in theta.items()}


def from_logs(theta):
    return {name: jnp.exp(value) for name, value in theta.items()}


def one_unit(column):
    return pypomp.Pomp(
        ys=pd.DataFrame({"y": column}, index=1.0 + np.arange(len(column))),
        theta=pypomp.PompParameters({"r": 0.1, "sigma": 0.1, "tau": 0.1}),
        statenames=["x"],
        t0=0.0,
        rinit=rinit,
        rproc=step,
        dmeas=dmeas,
        par_trans=pypomp.ParTrans(to_logs, from_logs),
        nstep=1,
    )


def parameters(start):
    shared = pd.DataFrame({"shared": start[:2]}, index=["r", "sigma"])
    own = pd.DataFrame([start[2:]], index=["tau"], columns=units)
    return pypomp.PanelParameters({"shared": shared, "unit_specific": own})


step, runs = pypomp.vectorized(rproc), []
panel = pypomp.PanelPomp(
    dict(zip(units, map(one_unit, y.T), strict=True)), parameters(job["starts"][0])
)
walk = pypomp.RWSigma(dict.fromkeys(["r", "sigma", "tau"], 0.02)).geometric_cooling(0.5)
for seed, start in enumerate([job["starts"][0], *job["starts"]]):
    began = time.process_time()
    panel.mif(
        job["n_particles"], job["passes"], walk, key=jax.random.key(seed), theta=parameters(start)
    )
    last = panel.traces().groupby("unit").last()
    estimate = [*last.loc["shared", ["r", "sigma"]], *last.loc[units, "tau"]]
    runs.append({"estimate": estimate, "seconds": time.process_time() - began})
# The first run compiles.
print(json.dumps(runs[1:]))
