"""What each filter gains on the bootstrap filter, in variance times time. "auto" follows this."""

import warnings

import numpy as np
import pymc as pm
from filter_speed import ours, seconds

import ssm_gpo as ssm
from ssm_gpo.likelihood.function import Likelihood

ROWS, RUNS, PARTICLES = 100, 150, 1024
FILTERS = ("bootstrap", "sqmc", "guided", "laplace", "rao-blackwell")


def normal_step(x, dt):
    pm.Normal("x", (1 - 0.1 * dt) * x, 0.4 * pm.math.sqrt(dt))


def student_step(x):
    pm.StudentT("x", nu=4, mu=0.9 * x, sigma=0.3)


def counts(mean):
    return lambda x: pm.Poisson("y", mean * pm.math.exp(x))


def seen(error):
    return lambda x: pm.Normal("y", x, error)


def returns(x):
    pm.Normal("y", 0, pm.math.exp(x / 2))


def case(size, transition, observation, **options):
    return size, (lambda: {"x": np.zeros(size)}, transition, observation), options


def volatile_trend():
    """Stock and Watson (2007): a trend and an error, each with a stochastic volatility."""

    def transition(x, h):
        h = pm.Normal("h", h, 0.2)
        pm.Normal("x", x, pm.math.exp(h[0] / 2))

    def observation(x, h):
        pm.Normal("y", x, pm.math.exp(h[1] / 2))

    return 1, (lambda: {"x": np.zeros(1), "h": -np.ones(2)}, transition, observation), {}


def switching_level():
    def transition(x, s):
        s = pm.Bernoulli("s", 0.05 + 0.85 * s)
        pm.Normal("x", 0.9 * x + s, 0.3 + 0.5 * s)

    return 1, (lambda: {"x": np.zeros(1), "s": 0}, transition, seen(0.5)), {}


CASES = {
    **{f"counts, dimension {k}": case(k, normal_step, counts(3)) for k in (1, 2, 3, 4)},
    **{f"counts near {mean:,}": case(1, normal_step, counts(mean)) for mean in (30, 1000)},
    "counts, 8 sub-steps": case(1, normal_step, counts(3), dt=1 / 8),
    **{f"volatility, dimension {k}": case(k, normal_step, returns) for k in (1, 2, 3)},
    **{f"counts, Student-t, dimension {k}": case(k, student_step, counts(3)) for k in (1, 2)},
    **{f"Student-t, error 0.5, dimension {k}": case(k, student_step, seen(0.5)) for k in (1, 2)},
    **{
        f"non-linear state, error {error}": case(
            1, lambda x: pm.Normal("x", 3 * x / (1 + x**2), 1), seen(error)
        )
        for error in (0.1, 3)
    },
    "trend with two volatilities": volatile_trend(),
    "switching level": switching_level(),
}


def model(y, functions, options):
    with pm.Model() as built:
        ssm.StateSpace("s", *functions, data=y, **options)
    return built


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The filter collapsed")
    for name, (size, *parts) in CASES.items():
        y = ssm.simulate({}, model=model(np.zeros((ROWS, size)), *parts), random_seed=0)["y"]
        built, costs = model(y.values[0, 0], *parts), {}
        for filter_type in FILTERS:
            options = {"n_particles": PARTICLES, "backend": "numba", "filter_type": filter_type}
            try:
                result = ours(built, {}, RUNS, **options)
            except ValueError:
                continue
            costs[filter_type] = seconds(result) * np.var(result["logliks"])
        base, chosen = costs.pop("bootstrap"), Likelihood(built).settings()["filter_type"]
        gains = ", ".join(f"{key} {base / cost:.2g}" for key, cost in costs.items())
        print(f"{name:36} {gains}; auto takes {chosen}")
