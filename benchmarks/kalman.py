"""The Kalman filter beside statsmodels', the states beside the fit, and going on beside starting.

    python benchmarks/kalman.py [evaluations] [columns] [states] [going-on]

All times are processor time, and the least of several runs once everything is compiled.
"""

import sys
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import statsmodels.api as sm

import ssm_gpo as ssm
from ssm_gpo.likelihood.function import Likelihood

QUIET = {"random_seed": 1, "progressbar": False}
MONTHS = np.array([3, 6, 9, 12, 15, 18, 21, 24, 30, 36, 48, 60, 72, 84, 96, 108, 120.0])


def seconds(call: Callable[[], object], repeats: int = 5) -> float:
    call()
    times = []
    for _ in range(repeats):
        start = time.process_time()
        call()
        times.append(time.process_time() - start)
    return min(times)


def simulated(transition, loading, design, noise, n_rows):
    rng, x, rows = np.random.default_rng(0), np.zeros(len(transition)), []
    for _ in range(n_rows):
        x = transition @ x + loading @ rng.normal(size=len(x))
        rows.append(design @ x + rng.normal(0, noise))
    return np.array(rows)


def curves(decay, xp):
    slope = (1 - xp.exp(-decay * MONTHS)) / (decay * MONTHS)
    return xp.stack([xp.ones_like(slope), slope, slope - xp.exp(-decay * MONTHS)], axis=1)


def yield_curve():
    """Three factors behind 17 maturities, for 348 months. With the matrices for statsmodels."""
    values = {
        "A": np.diag([0.98, 0.94, 0.84]) + 0.005,
        "root": np.array([[0.3, 0, 0], [-0.05, 0.6, 0], [0.15, 0.03, 0.9]]),
        "noise": np.linspace(0.05, 0.2, len(MONTHS)),
        "decay": 0.07,
    }
    matrices = values["A"], values["root"], curves(values["decay"], np), values["noise"]
    y = simulated(*matrices, 348)
    with pm.Model() as model:
        A, root = pm.Normal("A", shape=(3, 3)), pt.tril(pm.Normal("root", shape=(3, 3)))
        noise, design = pm.HalfNormal("noise", shape=17), curves(pm.LogNormal("decay"), pt)
        ssm.StateSpace(
            "curve",
            lambda: pm.MvNormal(
                "f", np.zeros(3), pt.linalg.solve_discrete_lyapunov(A, root @ root.T)
            ),
            lambda f: pm.MvNormal("f", A @ f, chol=root),
            lambda f: pm.Normal("y", design @ f, noise),
            data={"y": y},
        )
    return model, values, y, matrices


def one_factor(n_columns=60):
    """One factor behind many series, for 300 rows."""
    rng = np.random.default_rng(0)
    values = {
        "phi": 0.8,
        "loading": rng.normal(0.5, 0.5, n_columns),
        "noise": rng.uniform(0.5, 1.5, n_columns),
    }
    matrices = np.array([[0.8]]), np.eye(1), values["loading"][:, None], values["noise"]
    y = simulated(*matrices, 300)
    with pm.Model() as model:
        phi, loading = pm.Uniform("phi", -1, 1), pm.Normal("loading", shape=n_columns)
        noise = pm.HalfNormal("noise", shape=n_columns)
        ssm.StateSpace(
            "factor",
            lambda: pm.Normal("f", 0, 1 / pt.sqrt(1 - phi**2)),
            lambda f: pm.Normal("f", phi * f, 1),
            lambda f: pm.Normal("y", loading * f, noise),
            data={"y": y},
        )
    return model, values, y, matrices


def evaluation(model, values):
    """What a search pays for one point by itself."""
    likelihood = Likelihood(model, backend="numba")
    return lambda: likelihood.total(values, likelihood.runs([values], 1, [0])[0])


def statsmodels_filter(y, matrices):
    """With its default options, and its matrices in place."""
    transition, loading, design, noise = matrices
    k = len(transition)
    peer = sm.tsa.statespace.MLEModel(y, k_states=k, k_posdef=k, initialization="stationary")
    peer["transition"], peer["selection"], peer["state_cov"] = transition, loading, np.eye(k)
    peer["design"], peer["obs_cov"] = design, np.diag(noise**2)
    return peer.ssm


def evaluations():
    print("| Model | Ours, ms | By `loglik` | statsmodels | Its univariate filter |")
    print("|---|---|---|---|---|")
    for name, build in (("yield curve", yield_curve), ("one factor", one_factor)):
        model, values, y, matrices = build()
        ours, peer, univariate = (
            evaluation(model, values),
            *(statsmodels_filter(y, matrices) for _ in range(2)),
        )
        univariate.filter_univariate = True
        np.testing.assert_allclose(ours(), peer.loglike(), rtol=1e-8)
        whole = partial(ssm.loglik, values, model=model, backend="numba")
        times = [seconds(call, 50) for call in (ours, whole, peer.loglike, univariate.loglike)]
        print(f"| {name} |", " | ".join(f"{1000 * x:.2f}" for x in times), "|")


def columns():
    for n_columns in (100, 400, 1600):
        model, values, *_ = one_factor(n_columns)
        print(f"{n_columns} columns: {1000 * seconds(evaluation(model, values)):.1f} ms")


def local_level(n_rows):
    rng = np.random.default_rng(0)
    y = pd.Series(0.5 * rng.normal(size=n_rows).cumsum() + rng.normal(size=n_rows), name="y")

    def model_of(rows):
        with pm.Model() as model:
            step, noise = pm.HalfNormal("step"), pm.HalfNormal("noise")
            ssm.StateSpace(
                "level",
                lambda: pm.Normal("x", 0, 10),
                lambda x: pm.Normal("x", x, step),
                lambda x: pm.Normal("y", x, noise),
                data=rows,
            )
        return model

    return y, model_of


def states():
    y, model_of = local_level(1000)
    options = {"model": model_of(y), **QUIET}
    fit = ssm.fit(**options)
    calls = {
        "fit": partial(ssm.fit, **options),
        "filter_states": partial(ssm.filter_states, fit, **options),
        "smooth_states": partial(ssm.smooth_states, fit, **options),
        "forecast": partial(ssm.forecast, fit, periods=12, **options),
    }
    for name, call in calls.items():
        print(f"{name}, 1,000 rows: {1000 * seconds(call):.0f} ms")


def going_on():
    y, model_of = local_level(100_010)
    first, values = model_of(y[:100_000]), {"step": 0.5, "noise": 1.0}

    def compare(filter_type):
        call = partial(ssm.filter_states, values, filter_type=filter_type, **QUIET)
        call(model=ssm.with_data(y[:10_000], model=first))
        start = time.process_time()
        earlier = call(model=first)
        whole = time.process_time() - start
        more = seconds(lambda: call(model=ssm.with_data(y[100_000:], model=first), after=earlier))
        print(f"{filter_type}: 100,000 rows {whole:.2f} s; 10 more {1000 * more:.1f} ms")

    compare("kalman")
    compare("bootstrap")


if __name__ == "__main__":
    parts = {"evaluations": evaluations, "columns": columns, "states": states, "going-on": going_on}
    for part in sys.argv[1:] or parts:
        parts[part]()
