"""Panels: how a fit grows with the units, and one beside pypomp's panel iterated filtering.

    python benchmarks/panels.py [growth] [peer] [--seeds 3]

The model is Gompertz growth on the log scale (Bretó, Ionides and King 2020): a rate and a process
noise that all units share, and an observation noise for each. A Kalman filter gives the regret.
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


def timed(y, seed, **options):
    start = time.process_time()
    fit = ssm.fit(model=build(y), random_seed=seed, progressbar=False, **options)
    return fit, time.process_time() - start


def growth(_):
    timed(simulate(10), 0)
    for n_units in (100, 1000):
        fit, seconds = timed(y := simulate(n_units), 0)
        tracemalloc.start()
        timed(y, 0)
        peak, count = tracemalloc.get_traced_memory()[1], int(fit["optimizer_result"]["nfev"])
        tracemalloc.stop()
        print(f"{n_units:5} units: {seconds:.1f} s, {peak / 2**20:.0f} MiB, {count} evaluations")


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
    parser.add_argument("parts", nargs="*", default=["growth", "peer"])
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in arguments.parts:
        {"growth": growth, "peer": peer}[part](arguments.seeds)
