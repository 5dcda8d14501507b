"""The benchmark models in `pypomp`: time its filter, or run its iterated filtering."""

import json
import sys
import time

import jax
import jax.numpy as jnp
import pandas as pd
import pypomp
from jax.scipy import special, stats

job = json.load(sys.stdin)
data = pd.DataFrame(job["data"])
data.index = 1.0 + data.index


def normal(key, like):
    return jax.random.normal(key, jnp.shape(like))


def stationary(p, key):
    return p["sigma"] / jnp.sqrt(1 - p["rho"] ** 2) * jax.random.normal(key)


def regression(p, y):
    return p["intercept"] + sum(p[f"beta{i}"] * y[f"u{i}"] for i in range(5))


def switch(x, p, key, dt):
    stays = jnp.where(x["x"] > 0, 1 - p["fall"], p["rise"])
    return {"x": 1.0 * (jax.random.uniform(key, jnp.shape(x["x"])) < stays)}


def epidemic_step(x, p, key, dt):
    first, second = jax.random.split(key)
    force = p["beta"] * x["I"] / p["population"]
    new = pypomp.random.fast_binomial(first, x["S"], -jnp.expm1(-force * dt))
    recovery = -jnp.expm1(-p["recovery_rate"] * dt) * jnp.ones_like(x["I"])
    old = pypomp.random.fast_binomial(second, x["I"], recovery)
    return {"S": x["S"] - new, "I": x["I"] + new - old, "H": x["H"] + old}


def reports(y, x, p):
    count, k, mean = y["y"], p["k"], p["rho"] * x["H"]
    ways = special.gammaln(count + k) - special.gammaln(k) - special.gammaln(count + 1)
    return ways + k * jnp.log(k / (k + mean)) + special.xlogy(count, mean / (k + mean))


# The initial state, the transition and the observation density.
MODELS = {
    "river": (
        lambda p, key: {"x": 1100 + 300 * jax.random.normal(key)},
        lambda x, p, key, dt: {"x": x["x"] + p["sigma_level"] * normal(key, x["x"])},
        lambda y, x, p: stats.norm.logpdf(y["y"], x["x"], p["sigma_obs"]),
    ),
    "volatility": (
        lambda p, key: {"x": p["mu"] + stationary(p, key)},
        lambda x, p, key, dt: {
            "x": p["mu"] + p["rho"] * (x["x"] - p["mu"]) + p["sigma"] * normal(key, x["x"])
        },
        lambda y, x, p: stats.norm.logpdf(y["y"], 0, jnp.exp(x["x"] / 2)),
    ),
    "regimes": (
        lambda p, key: {"x": 0.0},
        switch,
        lambda y, x, p: stats.poisson.logpmf(y["y"], p["low"] + p["gap"] * x["x"]),
    ),
    "counts": (
        lambda p, key: {"x": stationary(p, key)},
        lambda x, p, key, dt: {"x": p["rho"] * x["x"] + p["sigma"] * normal(key, x["x"])},
        lambda y, x, p: stats.poisson.logpmf(y["y"], jnp.exp(regression(p, y) + x["x"])),
    ),
    "epidemic": (
        lambda p, key: {"S": jnp.round(p["eta"] * (p["population"] - 5)), "I": 5.0, "H": 0.0},
        epidemic_step,
        reports,
    ),
}
# The usual transformations: log for a scale or a rate, and logit for what lies in an interval.
TRANSFORMS = {
    "log": (jnp.log, jnp.exp),
    "logit": (special.logit, special.expit),
    "atanh": (jnp.arctanh, jnp.tanh),
    "none": (lambda x: x, lambda x: x),
}


def build(params):
    start, step, density = MODELS[job["model"]]
    kinds, is_epidemic = job.get("transforms", {}), job["model"] == "epidemic"

    def rinit(theta_, key, covars, t0):
        return start(theta_, key)

    def rproc(X_, theta_, key, covars, t, dt):
        return step(X_, theta_, key, dt)

    def dmeas(Y_, X_, theta_, covars, t):
        return density(Y_, X_, theta_)

    def transformed(side):
        return lambda theta: {
            k: TRANSFORMS[kinds.get(k, "none")][side](v) for k, v in theta.items()
        }

    return pypomp.Pomp(
        ys=data,
        theta=pypomp.PompParameters(params),
        statenames=["S", "I", "H"] if is_epidemic else ["x"],
        t0=0.0,
        rinit=rinit,
        rproc=pypomp.vectorized(rproc) if job["vectorized"] else rproc,
        dmeas=dmeas,
        par_trans=pypomp.ParTrans(transformed(0), transformed(1)),
        nstep=7 if is_epidemic else 1,
        accumvars=["H"] if is_epidemic else None,
    )


def time_filter():
    model, seconds, logliks = build(job["params"]), [], []
    for seed in range(job["runs"] + 1):
        start = time.process_time()
        model.pfilter(J=job["n_particles"], key=jax.random.key(seed), thresh=0.5)
        logliks.append(float(model.results()["logLik"].iloc[0]))
        seconds.append(time.process_time() - start)
    # The first run compiles.
    return {"seconds": seconds[1:], "logliks": logliks[1:]}


def iterated_filtering():
    """The perturbations and the cooling are those of the example in its documentation."""
    names, runs = list(job["starts"][0]), []
    model, walk = (
        build(job["starts"][0]),
        pypomp.RWSigma(dict.fromkeys(names, 0.02)).geometric_cooling(0.5),
    )
    for seed, params in enumerate([job["starts"][0], *job["starts"]]):
        start = time.process_time()
        model.mif(
            J=job["n_particles"],
            M=job["passes"],
            rw_sd=walk,
            key=jax.random.key(seed),
            theta=pypomp.PompParameters(params),
        )
        path = model.traces()[names].tail(job["passes"]).to_numpy().tolist()
        runs.append({"path": path, "seconds": time.process_time() - start})
    return runs[1:]


print(json.dumps(iterated_filtering() if "starts" in job else time_filter()))
