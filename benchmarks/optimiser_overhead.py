"""The default search's own time per evaluation, beside scikit-optimize's.

    python benchmarks/optimiser_overhead.py

The function costs nothing, so all the time is the optimiser's. Times are CPU time on one thread.
"""

import time
import warnings

import numpy as np
import skopt
from threadpoolctl import threadpool_limits

from ssm_gpo.gpo.region import Region
from ssm_gpo.gpo.search.maximise import maximise
from ssm_gpo.gpo.search.setting import Effort

REGION = Region(np.full(3, -3.0), np.full(3, 3.0), np.zeros(3, bool))
STOCK_CALLS, SEEDS, ROWS = 100, 10, 200
WAVES = np.sqrt(2 / ROWS) * np.cos(np.outer([1, 2, 3], np.arange(ROWS) + 0.5) * np.pi / ROWS)


def hill(points, effort, rng):
    """Three parameters, with the range and the noise of a volatility model's likelihood."""
    residuals = np.arcsinh((np.asarray(points) - 1) * [14, 3.5, 7])
    rows = residuals @ WAVES - np.sum(residuals**2, axis=-1, keepdims=True) / (2 * ROWS)
    return rows + rng.normal(size=rows.shape) * np.sqrt(180 / effort / ROWS)


def stock_seconds(rng):
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        skopt.gp_minimize(
            lambda x: -float(hill(x, 1000, rng).sum()),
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


def main():
    rng = np.random.default_rng(0)
    ours, stock = our_seconds(rng), stock_seconds(rng)
    print(f"per evaluation: ssm_gpo {1e3 * ours:.2f} ms, skopt.gp_minimize {1e3 * stock:.0f} ms")
    print(f"ratio 1 to {stock / ours:.0f}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
