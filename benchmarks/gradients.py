"""What the gradient of an exact likelihood costs, as the rows and the parameters grow tenfold.

    python benchmarks/gradients.py [rows] [parameters] [memory]

A gradient comes with its value. Times are processor time at one point on the kernel, and the least
of several runs, in which the likelihood and the gradient take turns.
"""

import sys
import time
import tracemalloc

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import ssm_gpo as ssm
from ssm_gpo.likelihood.function import Likelihood
from ssm_gpo.likelihood.gradient import Gradient

RNG = np.random.default_rng(0)


def autoregression(n_rows):
    """Its gains soon settle, after which the likelihood is at its cheapest."""
    phi, sd = pm.Uniform("phi", -1, 1), pm.HalfNormal("sd", shape=2)
    ssm.StateSpace(
        "s",
        lambda: pm.Normal("x"),
        lambda x: pm.Normal("x", phi * x, sd[0]),
        lambda x: pm.Normal("y", x, sd[1]),
        data=RNG.normal(size=n_rows),
    )


def seasonal(n_rows):
    """A trend and twelve seasons: 13 states. With a gap in one row of twenty, they never settle."""
    sd, y = pm.HalfNormal("sd", shape=4), RNG.normal(size=n_rows)
    y[RNG.random(n_rows) < 0.05] = np.nan

    def transition(trend, season):
        pm.Normal("trend", np.triu(np.ones((2, 2))) @ trend, sd[:2])
        new = pm.Normal("new", -season.sum(), sd[2])
        return {"season": pt.concatenate([new[None], season[:-1]])}

    ssm.StateSpace(
        "s",
        lambda: (pm.Flat("trend", shape=2), pm.Flat("season", shape=11)),
        transition,
        lambda trend, season: pm.Normal("y", trend[0] + season[0], sd[3]),
        data=y,
    )


def regimes(n_rows, n_regimes=3):
    moves = pm.Dirichlet("moves", np.ones((n_regimes, n_regimes)))
    mean, sd = pm.Normal("mean", shape=n_regimes), pm.HalfNormal("sd", shape=n_regimes)
    ssm.StateSpace(
        "s",
        lambda: pm.Categorical("z", np.full(n_regimes, 1 / n_regimes)),
        lambda z: pm.Categorical("z", moves[z]),
        lambda z: pm.Normal("y", mean[z], sd[z]),
        data=RNG.normal(size=n_rows),
    )


def garch(n_rows):
    mu, omega = pm.Normal("mu"), pm.HalfNormal("omega")
    alpha, beta = pm.Uniform("alpha"), pm.Uniform("beta")
    ssm.StateSpace(
        "s",
        lambda: {"h": 1.0},
        lambda h, y_lags: {"h": omega + alpha * (y_lags[0] - mu) ** 2 + beta * h},
        lambda h: pm.Normal("y", mu, pt.sqrt(h)),
        data=RNG.normal(size=n_rows),
        lags={"y": 1},
    )


def factor(n_parameters):
    """One factor behind a third as many series, of 300 rows."""
    width = n_parameters // 3
    mean, loading = pm.Normal("mean", shape=width), pm.Normal("loading", shape=width)
    noise, phi = pm.HalfNormal("noise", shape=width), pm.Uniform("phi", -1, 1)
    ssm.StateSpace(
        "s",
        lambda: pm.Normal("f"),
        lambda f: pm.Normal("f", phi * f),
        lambda f: pm.Normal("y", mean + loading * f, noise),
        data={"y": RNG.normal(size=(300, width))},
    )


def regression(n_parameters):
    """A random walk and so many covariates, over 2,000 rows."""
    beta, sd = pm.Normal("beta", shape=n_parameters), pm.HalfNormal("sd", shape=2)
    ssm.StateSpace(
        "s",
        lambda: pm.Flat("x"),
        lambda x: pm.Normal("x", x, sd[0]),
        lambda x, u: pm.Normal("y", x + u @ beta, sd[1]),
        data={"y": RNG.normal(size=2000), "u": RNG.normal(size=(2000, n_parameters))},
    )


def many_regimes(n_parameters):
    """A full matrix of moves, over 2,000 rows."""
    regimes(2000, round(np.sqrt(n_parameters)))


def long_table(n_units):
    pm.modelcontext(None).add_coord("unit", range(n_units))
    units, times = np.divmod(np.arange(20 * n_units), 20)
    return pd.DataFrame({"y": RNG.normal(size=len(units)), "unit": units}, times)


def linear_panel(n_units):
    """Each unit has 20 rows and a deviation of its own."""
    table = long_table(n_units)
    phi, sd = pm.Uniform("phi", -1, 1), pm.HalfNormal("sd", dims="unit")
    ssm.StateSpace(
        "s",
        lambda: pm.Normal("x"),
        lambda x: pm.Normal("x", phi * x),
        lambda x, unit: pm.Normal("y", x, sd[unit]),
        data=table,
        by="unit",
    )


def panel_of_regimes(n_units):
    """Each unit has 20 rows and a mean of its own."""
    table = long_table(n_units)
    moves, mean = pm.Dirichlet("moves", np.ones((2, 2))), pm.Normal("mean", dims="unit")
    ssm.StateSpace(
        "s",
        lambda: pm.Bernoulli("z", 0.5),
        lambda z: pm.Categorical("z", moves[z]),
        lambda z, unit: pm.Normal("y", z * mean[unit]),
        data=table,
        by="unit",
    )


def panel_of_odes(n_units):
    """Each unit has 20 rows of ten sub-steps, a rate of growth of its own, and no noise."""
    table = long_table(n_units)
    rate, sd = pm.HalfNormal("rate", dims="unit"), pm.HalfNormal("sd")
    ssm.StateSpace(
        "s",
        lambda: {"x": 0.1},
        lambda x, unit, dt: {"x": x + rate[unit] * x * (1 - x) * dt},
        lambda x: pm.Normal("y", x, sd),
        data=table,
        by="unit",
        dt=0.1,
    )


def calls(build, size):
    """The likelihood and the gradient at one point, each called once, and the point's length."""
    with pm.Model() as model:
        build(size)
    likelihood = Likelihood(model, backend="numba")
    gradient, point = Gradient(likelihood), RNG.normal(0, 0.3, (1, likelihood.space.size))
    pair = (lambda: likelihood.terms(point, 1, [0])), (lambda: gradient(point)[0])
    assert np.allclose(pair[0](), pair[1]())
    return pair, point.size


def report(build, size):
    pair, n_parameters = calls(build, size)
    times = []
    while len(times) < 3 or (len(times) < 200 and np.sum(times) < 2):
        times.append([seconds(call) for call in pair])
    value, gradient = 1e3 * np.min(times, axis=0)
    print(
        f"{build.__name__:17}{size:>10,} {n_parameters:>6,} parameters: likelihood {value:8.2f} ms,"
        f" gradient {gradient:8.2f} ms, ratio {gradient / value:.1f}",
        flush=True,
    )


def seconds(call):
    start = time.process_time()
    call()
    return time.process_time() - start


def rows():
    for build in (autoregression, seasonal, regimes, garch):
        for n_rows in (10**3, 10**4, 10**5, 10**6):
            report(build, n_rows)


def parameters():
    for build in (factor, regression, many_regimes):
        for n_parameters in (10, 100, 1000):
            report(build, n_parameters)
    for build in (linear_panel, panel_of_regimes, panel_of_odes):
        for n_units in (100, 1000, 10_000):
            report(build, n_units)


def memory():
    """All that setting up a gradient and taking it hold at once, beyond the model and its data."""
    for build in (autoregression, seasonal, regimes, garch):
        with pm.Model() as model:
            build(10**6)
        likelihood = Likelihood(model, backend="numba")
        point = np.zeros((1, likelihood.space.size))
        tracemalloc.start()
        Gradient(likelihood)(point)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(f"{build.__name__:17} a million rows: {peak / 1e6:.0f} MB", flush=True)


if __name__ == "__main__":
    PARTS = {"rows": rows, "parameters": parameters, "memory": memory}
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
