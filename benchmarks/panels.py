"""Panels: how a fit grows with the units, and one beside pypomp's panel iterated filtering.

    python benchmarks/panels.py [growth] [effects] [peer] [--seeds 3]

The model is Gompertz growth on the log scale (Bretó, Ionides and King 2020): a rate and a process
noise that all units share, and an observation noise for each. A Kalman filter gives the regret.
`effects` has short series instead, each about a random level of its own.
"""

import argparse
import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pymc as pm
from peers import ask
from scipy import optimize

import ssm_gpo as ssm

ROWS, RATE, SIGMA, TAU = 100, 0.1, 0.1, 0.15
SHORT_ROWS, SPREAD = 5, 0.5


def simulate(n_units):
    rng, x, rows = np.random.default_rng(0), np.zeros(n_units), []
    for _ in range(ROWS):
        x = np.exp(-RATE) * x + rng.normal(0, SIGMA, n_units)
        rows.append(x + rng.normal(0, TAU, n_units))
    return np.array(rows)


def build(y):
    table = pd.DataFrame(y).melt(ignore_index=False, var_name="unit", value_name="y")
    with pm.Model(coords={"unit": range(y.shape[1])}) as model:
        r, sigma = pm.HalfNormal("r", 0.5), pm.HalfNormal("sigma", 0.5)
        tau = pm.HalfNormal("tau", 0.5, dims="unit")
        ssm.StateSpace(
            "panel",
            lambda: {"x": 0.0},
            lambda x: pm.Normal("x", pm.math.exp(-r) * x, sigma),
            lambda x, unit: pm.Normal("y", x, tau[unit]),
            data=table,
            by="unit",
        )
    return model


def kalman(point, y):
    (r, sigma, *tau), mean, variance, total = point, 0.0, 0.0, 0.0
    for row in y:
        mean, variance = np.exp(-r) * mean, np.exp(-2 * r) * variance + sigma**2
        spread = variance + np.square(tau)
        total -= np.sum(np.log(2 * np.pi * spread) + (row - mean) ** 2 / spread) / 2
        mean, variance = mean + variance / spread * (row - mean), variance - variance**2 / spread
    return total


def with_levels(n_units):
    rng = np.random.default_rng(1)
    y = simulate(n_units)[:SHORT_ROWS] + rng.normal(2, SPREAD, n_units)
    table = pd.DataFrame(y).melt(ignore_index=False, var_name="unit", value_name="y")
    with pm.Model(coords={"unit": range(n_units)}) as model:
        mean, spread = pm.Normal("mean", 0, 10), pm.HalfNormal("spread", 1)
        level, sigma = pm.Normal("level", mean, spread, dims="unit"), pm.HalfNormal("sigma", 0.5)
        ssm.StateSpace(
            "panel",
            lambda: {"x": 0.0},
            lambda x: pm.Normal("x", np.exp(-RATE) * x, sigma),
            lambda x, unit: pm.Normal("y", level[unit] + x, TAU),
            data=table,
            by="unit",
        )
    return model


def timed(y, seed, **options):
    start = time.process_time()
    fit = ssm.fit(model=build(y), random_seed=seed, progressbar=False, **options)
    return fit, time.process_time() - start


def report_growth(model_of, sizes, **options):
    """Each size is fitted twice, since tracing the memory takes time."""

    def fit(n_units):
        return ssm.fit(model=model_of(n_units), random_seed=0, progressbar=False, **options)

    fit(10)
    for n_units in sizes:
        start = time.process_time()
        count = int(fit(n_units)["optimizer_result"]["nfev"])
        seconds = time.process_time() - start
        tracemalloc.start()
        fit(n_units)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(f"{n_units:5} units: {seconds:.1f} s, {peak / 2**20:.0f} MiB, {count} evaluations")


def growth(_):
    report_growth(lambda n_units: build(simulate(n_units)), (100, 1000))


def effects(_):
    report_growth(with_levels, (1500, 15_000), marginalize="level")


def peer(n_seeds):
    y = simulate(20)
    truth = np.array([RATE, SIGMA, *[TAU] * y.shape[1]])
    top = -optimize.minimize(lambda z: -kalman(np.exp(z), y), np.log(truth)).fun
    # Iterated filtering needs a start, and gets one within a factor of two of the truth.
    starts = truth * 2 ** np.random.default_rng(0).uniform(-1, 1, (n_seeds, len(truth)))
    theirs = ask(
        "pypomp", script="panel", y=y.tolist(), starts=starts.tolist(), n_particles=1000, passes=50
    )
    results = {"pypomp, panel iterated filtering": [(x["estimate"], x["seconds"]) for x in theirs]}
    for filter_type in ("kalman", "sqmc"):
        fits = [timed(y, seed, filter_type=filter_type) for seed in range(n_seeds)]
        results[filter_type] = [(ssm.summary(fit)["estimate"], seconds) for fit, seconds in fits]
    for name, runs in results.items():
        regrets, seconds = np.array([(top - kalman(point, y), own) for point, own in runs]).T
        figures = f"regret {np.median(regrets):.3f} (worst {regrets.max():.3f})"
        print(f"{name}: {figures}, {np.median(seconds):.1f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["growth", "effects", "peer"])
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in arguments.parts:
        {"growth": growth, "effects": effects, "peer": peer}[part](arguments.seeds)
