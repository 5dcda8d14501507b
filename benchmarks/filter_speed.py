"""Our filters and fit against `particles` and `pypomp`, side by side.

Filters are timed by processor time on one core. Fits are timed by the clock, on all cores.
"""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd
from peers import ROOT, ask

import ssm_gpo as ssm

RETURNS_FILE = ROOT / "examples/data/sp500.csv"
RETURNS = pd.read_csv(RETURNS_FILE)["returns"].to_numpy()
VOLATILITY = {"mu": -0.86, "rho": 0.94, "sigma": 0.37}
EPIDEMIC, FIXED = (
    {"beta": 4.0, "eta": 0.6, "rho": 0.2, "k": 10.0},
    {"population": 30_000, "recovery_rate": 2.0},
)
FIRST_FIT = f"""
import time, pandas, ssm_gpo as ssm
returns = pandas.read_csv({str(RETURNS_FILE)!r})["returns"]
start = time.perf_counter()
ssm.fit(model=ssm.models.stochastic_volatility(returns), random_seed=0, progressbar=False)
print(time.perf_counter() - start)
"""


@contextlib.contextmanager
def one_core():
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(cores)])
    yield
    os.sched_setaffinity(0, cores)


def ours(model, params, runs, **options):
    seconds, logliks = [], []
    for seed in range(runs + 1):
        start = time.process_time()
        logliks.append(ssm.loglik(params, model=model, random_seed=seed, **options))
        seconds.append(time.process_time() - start)
    return {"seconds": seconds[1:], "logliks": logliks[1:]}


def seconds(result):
    return np.median(result["seconds"])


def show(label, results, particle_steps):
    """Each result beside the first. The log-likelihoods show that all ran the same model."""
    print(f"\n{label}")
    base = next(iter(results.values()))
    for name, result in results.items():
        print(
            f"  {name:22}{1e9 * seconds(result) / particle_steps:7.1f} ns a particle-step, "
            f"{seconds(result) / seconds(base):5.1f} times ours; loglik "
            f"{np.mean(result['logliks']):.2f}, sd {np.std(result['logliks'], ddof=1):.3f}"
        )


def pypomp_both_ways(**job):
    return {
        "pypomp": ask("pypomp", vectorized=False, **job),
        "pypomp, @vectorized": ask("pypomp", vectorized=True, **job),
    }


def particles(n, runs, quasi=False):
    return ask(
        "particles", y=RETURNS.tolist(), params=VOLATILITY, n_particles=n, runs=runs, quasi=quasi
    )


def bootstrap_filters(model, n, runs):
    options = {"n_particles": n, "filter_type": "bootstrap"}
    results = {
        "kernel": ours(model, VOLATILITY, 3 * runs, backend="numba", **options),
        "NumPy": ours(model, VOLATILITY, runs, backend="numpy", **options),
        "particles": particles(n, runs),
        **pypomp_both_ways(
            model="volatility",
            data={"y": RETURNS.tolist()},
            params=VOLATILITY,
            n_particles=n,
            runs=runs,
        ),
    }
    show(f"Bootstrap filter, N = {n:,}", results, n * len(RETURNS))
    print(
        f"  particles takes {seconds(results['particles']) / seconds(results['NumPy']):.1f} times "
        "our NumPy"
    )


def precision(model):
    results = {
        "auto, kernel": ours(model, VOLATILITY, 200, n_particles=1024, backend="numba"),
        "auto, NumPy": ours(model, VOLATILITY, 60, n_particles=1024, backend="numpy"),
        "particles, SQMC": particles(1024, 60, quasi=True),
    }
    show("The best filter, N = 1,024", results, 1024 * len(RETURNS))
    *own, peer = (seconds(r) * np.var(r["logliks"], ddof=1) for r in results.values())
    print(f"  variance times time: {peer / own[0]:.0f} times better; in NumPy {peer / own[1]:.0f}")


def epidemic():
    def make(y):
        return ssm.models.sir(y, initial_infected=5, dt=1 / 7, **FIXED)

    y = ssm.simulate(EPIDEMIC, model=make(np.zeros(40)), random_seed=1)["y"].values[0, 0]
    results = {
        "kernel": ours(make(y), EPIDEMIC, 20, backend="numba"),
        "NumPy": ours(make(y), EPIDEMIC, 20, backend="numpy"),
        **pypomp_both_ways(
            model="epidemic",
            data={"y": y.tolist()},
            params=EPIDEMIC | FIXED,
            n_particles=1000,
            runs=20,
        ),
    }
    show("SIR with 7 sub-steps, N = 1,000", results, 1000 * 7 * len(y))


def scaling(model):
    longer = ssm.models.stochastic_volatility(np.tile(RETURNS, 10))
    print("\nTen times the work, from N = 1,000")
    for filter_type in ("bootstrap", "auto"):
        options = {"backend": "numba", "filter_type": filter_type}
        jobs = ((model, 1000), (longer, 1000), (model, 10_000))
        # In turns, so that a drift in the machine's speed meets all three alike.
        rounds = np.array(
            [
                [seconds(ours(m, VOLATILITY, 1, n_particles=n, **options)) for m, n in jobs]
                for _ in range(15)
            ]
        )
        _, by_length, by_particles = np.median(rounds / rounds[:, :1], axis=0)
        peaks = []
        for one in (model, longer):
            tracemalloc.start()
            ssm.loglik(VOLATILITY, model=one, random_seed=0, **options)
            peaks.append(tracemalloc.get_traced_memory()[1] // 1024)
            tracemalloc.stop()
        print(
            f"  {filter_type}: length {by_length:.1f} times, particles {by_particles:.1f} times; "
            f"memory {peaks[0]} KiB, then {peaks[1]}"
        )


def fits(model):
    with one_core():
        one_pass = seconds(particles(1000, 15))
    times = [
        ssm.fit(model=model, random_seed=seed, progressbar=False).attrs["seconds"]
        for seed in range(11)
    ]
    with tempfile.TemporaryDirectory() as cache:
        first = subprocess.check_output(
            [sys.executable, "-c", FIRST_FIT], env=os.environ | {"SSM_GPO_CACHE_DIR": cache}
        )
    print(f"\nFits, in passes of particles at N = 1,000 ({one_pass:.3f} s)")
    print(
        f"  compiled: {np.median(times[1:]) / one_pass:.1f}, from {min(times[1:]) / one_pass:.1f} "
        f"to {max(times[1:]) / one_pass:.1f}"
    )
    print(f"  first in a new process, empty cache: {float(first) / one_pass:.0f}")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The filter collapsed")
    volatility = ssm.models.stochastic_volatility(RETURNS)
    with one_core():
        bootstrap_filters(volatility, 1000, runs=15)
        bootstrap_filters(volatility, 10_000, runs=7)
        precision(volatility)
        epidemic()
        scaling(volatility)
    fits(volatility)
