"""The paper's two fits over many simulated data sets, with the default method beside them."""

import argparse

import numpy as np
import pandas as pd
import setups

# The paper speaks of reaching the neighbourhood of the answer. Here that is this many nats.
NEAR = 0.5
EXPERIMENTS = {
    "linear": (
        setups.linear_model,
        setups.LINEAR_TRUTH,
        setups.LINEAR_START,
        setups.linear_exact,
        setups.linear_maximum,
        {"gpo-paper": 50, "gpo": None},
    ),
    "volatility": (
        setups.volatility_model,
        setups.VOLATILITY_TRUTH,
        setups.VOLATILITY_START,
        setups.volatility_exact,
        setups.volatility_maximum,
        {"gpo-paper": 300, "spsa": 300, "gpo": None},
    ),
}


def scores(experiment, seed):
    make_model, truth, start, exact, maximum, budgets = EXPERIMENTS[experiment]
    y = setups.simulated(make_model, truth, seed)
    model, (best, top) = make_model(y), maximum(y)
    for method, budget in budgets.items():
        trace = setups.fit(model, method, start, seed, budget)
        estimate = [trace["mle"][name].item() for name in truth]
        running = np.column_stack([trace["evaluations"][f"{name}_estimate"] for name in truth])
        # Every fifth running estimate, back from the end to the last one that was not near.
        counts = range(len(running) // 5 * 5, 0, -5)
        last_far = next((n for n in counts if not top - exact(y, *running[n - 1]) < NEAR), 0)
        yield {
            "model": experiment,
            "method": method,
            "error": abs(estimate[0] - best[0]),
            "regret": top - exact(y, *estimate),
            "settled": np.inf if last_far == counts[0] else last_far + 5,
            "evaluations": len(running),
            "seconds": trace.attrs["seconds"],
            "warned": not trace["optimizer_result"]["success"].item(),
        }


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--data-sets", type=int, default=20)
seeds = range(parser.parse_args().data_sets)
rows = pd.DataFrame(row for name in EXPERIMENTS for seed in seeds for row in scores(name, seed))
rows["far_in_silence"] = (rows["regret"] > NEAR) & ~rows["warned"]
table = rows.groupby(["model", "method"], sort=False).agg(
    error=("error", "median"),
    regret=("regret", "median"),
    worst=("regret", "max"),
    settled=("settled", "median"),
    evaluations=("evaluations", "median"),
    seconds=("seconds", "median"),
    warned=("warned", "sum"),
    far_in_silence=("far_in_silence", "sum"),
)
print(table.round(3).to_string())
