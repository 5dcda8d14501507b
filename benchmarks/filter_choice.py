"""What each filter gains on the bootstrap filter, in variance times time. "auto" follows this."""

import warnings

import numpy as np
import pymc as pm
from filter_speed import ours, seconds

import ssm_gpo as ssm

ROWS, RUNS = 100, 150


def normal_step(x, dt):
    pm.Normal("x", (1 - 0.1 * dt) * x, 0.4 * pm.math.sqrt(dt))


def counts(x):
    pm.Poisson("y", 3 * pm.math.exp(x))


def model(y, size, transition=normal_step, observation=counts, **options):
    with pm.Model() as built:
        ssm.StateSpace(
            "s", lambda: {"x": np.zeros(size)}, transition, observation, data=y, **options
        )
    return built


CASES = {
    **{f"counts, {size}-dimensional state": {"size": size} for size in (1, 2, 3, 4)},
    "counts, 8 sub-steps": {"size": 1, "dt": 1 / 8},
    **{
        f"counts, {size}-dimensional Student-t": {
            "size": size,
            "transition": lambda x: pm.StudentT("x", nu=4, mu=0.9 * x, sigma=0.3),
        }
        for size in (1, 2)
    },
    **{
        f"non-linear state, error {error}": {
            "size": 1,
            "transition": lambda x: pm.Normal("x", 3 * x / (1 + x**2), 1),
            "observation": lambda x, error=error: pm.Normal("y", x, error),
        }
        for error in (0.1, 3)
    },
}

if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The filter collapsed")
    for name, case in CASES.items():
        y = ssm.simulate({}, model=model(np.zeros((ROWS, case["size"])), **case), random_seed=0)[
            "y"
        ]
        built, costs = model(y.values[0, 0], **case), {}
        for filter_type in ("bootstrap", "sqmc", "guided", "auto"):
            try:
                result = ours(
                    built, {}, RUNS, n_particles=2048, backend="numba", filter_type=filter_type
                )
            except ValueError:
                continue
            costs[filter_type] = seconds(result) * np.var(result["logliks"])
        base = costs.pop("bootstrap")
        print(f"{name:32}", ", ".join(f"{key} {base / cost:.2g}" for key, cost in costs.items()))
