"""The default search's own time per evaluation, beside scikit-optimize's, and as a search ages.

    python benchmarks/optimiser_overhead.py

The function costs nothing, so all the time is the optimiser's. Times are CPU time on one thread.
"""

import itertools
import time
import tracemalloc
import warnings

import numpy as np
import skopt
from threadpoolctl import threadpool_limits

from ssm_gpo.gpo.search.maximise import maximise
from ssm_gpo.gpo.search.setting import Effort, Region

REGION = Region(np.full(3, -3.0), np.full(3, 3.0), np.zeros(3, bool))
STOCK_CALLS, SEEDS, LONG_RUN, BLOCK = 100, 10, 2000, 500


def hill(points, effort, rng):
    """Three parameters, with the range and the noise of a volatility model's likelihood."""
    values = -50 * np.sum(np.log(np.cosh((np.asarray(points) - 1) * [2, 0.5, 1])), axis=-1)
    return values + rng.normal(size=np.shape(values)) * np.sqrt(180 / effort)


def stock_seconds(rng):
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        skopt.gp_minimize(
            lambda x: -float(hill(x, 1000, rng)),
            [(-3.0, 3.0)] * 3,
            acq_func="EI",
            n_calls=STOCK_CALLS,
            random_state=0,
        )
    return (time.process_time() - start) / STOCK_CALLS


def our_seconds(rng):
    start, count = time.process_time(), 0
    for seed in range(SEEDS):
        result = maximise(lambda x, n: hill(x, n, rng), REGION, effort=Effort(), random_seed=seed)
        count += len(result.evaluations.values)
    return (time.process_time() - start) / count


def long_run(gauge):
    """`gauge()` after each block of evaluations, on a hill that keeps moving away."""
    rng, rounds, readings = np.random.default_rng(0), itertools.count(), [(0, gauge())]

    def receding(points, effort):
        count = next(rounds)
        return hill(points - 0.3 * count, effort, rng) + 10.0 * count

    def report(count, *_):
        if count >= BLOCK * len(readings) <= LONG_RUN:
            readings.append((count, gauge()))

    maximise(
        receding,
        REGION,
        effort=Effort(),
        random_seed=0,
        max_evals=2 * LONG_RUN,
        report=report,
    )
    return readings


def peak_kibibytes():
    peak = tracemalloc.get_traced_memory()[1] / 1024
    tracemalloc.reset_peak()
    return peak


def main():
    rng = np.random.default_rng(0)
    ours, stock = our_seconds(rng), stock_seconds(rng)
    print(f"per evaluation: ssm_gpo {1e3 * ours:.2f} ms, skopt.gp_minimize {1e3 * stock:.0f} ms")
    print(f"ratio 1 to {stock / ours:.0f}\n\nevaluations  ms each  peak KiB, with the record")
    times = long_run(time.process_time)
    tracemalloc.start()
    peaks = long_run(peak_kibibytes)[1:]
    for (before, after), (_, peak) in zip(itertools.pairwise(times), peaks, strict=True):
        each = 1e3 * (after[1] - before[1]) / (after[0] - before[0])
        print(f"{after[0]:11,} {each:8.2f} {peak:9.0f}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
