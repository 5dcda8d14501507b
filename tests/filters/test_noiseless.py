"""States with no noise: the likelihood and its gradient, against PyTensor's of each step."""

import itertools
import tracemalloc
from types import MappingProxyType

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from compiler.pytensor_judge import UNCOMPILED
from scipy import signal

import ssm_gpo as ssm
from ssm_gpo.compiler.loop import NumpyLoop
from ssm_gpo.compiler.model import compile_model
from ssm_gpo.filters.selection import build

RNG = np.random.default_rng(0)
LEVELS = np.linspace(0, 1, 12) ** 2


def log_normal(y, mean, sd):
    return 0.0 if np.isnan(y) else -(((y - mean) / sd) ** 2) / 2 - pt.log(sd * np.sqrt(2 * np.pi))


class Garch:
    """Two lags of the observation, and a start that depends on the parameters."""

    point = MappingProxyType({"mu": 0.1, "omega": 0.2, "alpha": np.array([0.1, 0.2]), "beta": 0.6})
    y = RNG.normal(size=8)

    def declare(self, mu, omega, alpha, beta):
        ssm.StateSpace(
            "s",
            lambda: {"h": omega / (1 - beta)},
            lambda h, y_lags: {"h": omega + alpha @ (y_lags - mu) ** 2 + beta * h},
            lambda h: pm.Normal("y", mu, pt.sqrt(h)),
            data=self.y,
            lags={"y": 2},
        )

    def rows(self, mu, omega, alpha, beta):
        h = omega / (1 - beta)
        for i in range(2, len(self.y)):
            h = omega + alpha @ (self.y[[i - 1, i - 2]] - mu) ** 2 + beta * h
            yield log_normal(self.y[i], mu, pt.sqrt(h))


class Epidemic:
    """Sub-steps of unequal length, a row at t0, a gap, an accumulator and a table of covariates."""

    point = MappingProxyType({"rate": 1.3, "effect": 0.4, "first": 0.1, "sd": 0.3})
    y = pd.Series([0.1, 0.3, np.nan, 0.2, 0.4], [0, 0.9, 1.2, 2, 3.2], name="y")
    weather = pd.DataFrame({"heat": [0.0, 1, -1]}, [0.0, 1.5, 4])

    def declare(self, rate, effect, first, sd):
        def transition(x, cases, heat, t, dt):
            new = rate * pt.exp(effect * heat + t / 10) * x.prod() * dt
            return {"x": x + pt.stack([-new, new]), "cases": cases + new}

        ssm.StateSpace(
            "s",
            lambda: {"x": pt.stack([1 - first, first]), "cases": 0.0},
            transition,
            lambda x, cases: pm.Normal("y", cases, sd + x[1]),
            data=self.y,
            covariates=self.weather,
            accumulators=["cases"],
            dt=0.5,
            t0=0,
        )

    def rows(self, rate, effect, first, sd):
        well, ill, before = 1 - first, first, 0.0
        for time, y in self.y.items():
            cases, times = 0.0, np.linspace(before, time, int(np.ceil((time - before) / 0.5)) + 1)
            for start, t in itertools.pairwise(times):
                heat = np.interp(start, self.weather.index, self.weather.heat)
                new = rate * pt.exp(effect * heat + t / 10) * well * ill * (t - start)
                well, ill, cases = well - new, ill + new, cases + new
            before = time
            yield log_normal(y, cases, sd + ill)


class Lookups:
    """The state picks from a long parameter and from a long constant, and meets a bound."""

    point = MappingProxyType({"gains": np.linspace(0.5, 1, 12), "sd": 0.5})
    y = RNG.normal(size=6)

    def move(self, x, gains):
        k = pt.floor(x * 5).astype("int64") % 12
        return pt.minimum(gains[k] * x + gains[11 - k] + pt.constant(LEVELS)[k], 2.3)

    def declare(self, gains, sd):
        ssm.StateSpace(
            "s",
            lambda: {"x": 0.33},
            lambda x: {"x": self.move(x, gains)},
            lambda x: pm.Normal("y", pt.switch(x > 0, x, pt.sqrt(-x)), sd * x),
            data=self.y,
        )

    def rows(self, gains, sd):
        x = pt.constant(np.float64(0.33))
        for y in self.y:
            x = self.move(x, gains)
            yield log_normal(y, x, sd * x)


class Doses:
    """A panel of unequal units with rates of their own, moved by a matrix exponential."""

    point = MappingProxyType(
        {"rate": np.array([0.5, 0.8, 1.4]), "loss": 0.3, "sd": np.array([0.3, 0.5, 0.4])}
    )
    frame = pd.DataFrame(
        {"who": list("aaabcc"), "dose": [2.0, 2, 2, 1, 3, 3], "y": [1, 0.7, 0.4, 0.5, np.nan, 1.1]},
        [0.5, 1.5, 4, 1, 0.2, 2],
    )
    units = np.array([0, 0, 0, 1, 2, 2])

    def moved(self, x, rate, loss, dt):
        return pt.linalg.expm(pt.stacklists([[-rate, 0 * rate], [rate, -loss]]) * dt) @ x

    def declare(self, rate, loss, sd):
        ssm.StateSpace(
            "s",
            lambda dose, who: {"x": pt.stack([dose * rate[who], 0.0])},
            lambda x, who, dt: {"x": self.moved(x, rate[who], loss, dt)},
            lambda x, who: pm.Normal("y", x[1], sd[who] * (1 + x[1])),
            data=self.frame,
            by="who",
            t0=0,
        )

    def rows(self, rate, loss, sd):
        for who, (_, own) in enumerate(self.frame.groupby("who")):
            x = pt.stack([own.dose.iloc[0] * rate[who], 0.0])
            for dt, y in zip(np.diff(own.index, prepend=0), own.y, strict=True):
                x = self.moved(x, rate[who], loss, dt)
                yield log_normal(y, x[1], sd[who] * (1 + x[1]))


def compiled_for(case):
    with pm.Model() as model:
        case.declare(**{name: pm.Flat(name, shape=np.shape(x)) for name, x in case.point.items()})
    return compile_model(model)


def ours(compiled, native, points, weights):
    """The rows and the gradient, with the parameters joined."""
    (program,), data, nodes = compiled.programs, compiled.data(), compiled.parameters
    engine, values = (
        build(program, "bootstrap", native=native),
        {nodes[k]: points[k] for k in nodes},
    )
    rows, gradients = engine.gradient(program, data, list(values))(values, weights)
    np.testing.assert_allclose(engine.row_logliks(program, data, values, len(weights)), rows)
    return rows, np.hstack([gradients[node].reshape(len(weights), -1) for node in values])


def theirs(case, points, weights):
    symbols = {name: pt.tensor(shape=np.shape(x)) for name, x in case.point.items()}
    rows, own = pt.stack(list(case.rows(**symbols))), pt.dvector()
    gradient = pt.concatenate([x.ravel() for x in pytensor.grad(rows @ own, [*symbols.values()])])
    function = pytensor.function([*symbols.values(), own], [rows, gradient], mode=UNCOMPILED)
    found = [function(*(x[i] for x in points.values()), own) for i, own in enumerate(weights)]
    return [np.array(x) for x in zip(*found, strict=True)]


def near(point, n):
    return {
        k: x * np.random.default_rng(1).uniform(0.9, 1.1, (n, *np.shape(x)))
        for k, x in point.items()
    }


@pytest.mark.parametrize("case", [Garch(), Epidemic(), Lookups(), Doses()], ids=type)
def test_the_gradient_is_pytensors(case, monkeypatch):
    compiled, points = compiled_for(case), near(case.point, 3)
    (program,) = compiled.programs
    units = getattr(case, "units", np.zeros(len(program.timeline), int))
    weights = np.array([[1.0, 1, 1], [2, 0, 0.5], [0, 1, 3]])[:, units]
    expected = theirs(case, points, weights)
    for native in (False, True):
        engine = build(program, "bootstrap", native=native)
        # All at once, and then chunks that end within rows and within units.
        for n_steps in (1000, 1, 2, 5):
            monkeypatch.setattr(engine, "_chunk_floats", n_steps * engine._step_floats)
            engine._steps.clear()
            for found, own in zip(ours(compiled, native, points, weights), expected, strict=True):
                np.testing.assert_allclose(found, own, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("native", [False, True])
def test_a_unit_that_fails_leaves_the_others_their_gradient(native):
    case, points = Doses(), near(Doses.point, 3)
    weights = np.array([case.units != 0, case.units != 2, case.units >= 0]) * 1.0
    rows, gradient = theirs(case, points, weights)
    points["sd"][0, 0], points["rate"][1, 2] = -1.0, np.nan
    found = ours(compiled_for(case), native, points, np.ones(weights.shape))
    np.testing.assert_allclose(found[0], np.where(weights, rows, -np.inf))
    np.testing.assert_allclose(found[1], gradient, atol=1e-12)


@pytest.mark.parametrize("native", [False, True])
def test_rows_are_impossible_from_the_first_that_is(native):
    with pm.Model() as model:
        fall = pm.Flat("fall")
        ssm.StateSpace(
            "s",
            lambda: {"x": 2.5},
            lambda x: {"x": pt.switch(x > 0, x - fall, 1)},
            lambda x: pm.Exponential("y", x),
            data=np.ones(5),
        )
    rows, gradient = ours(compile_model(model), native, {"fall": np.array([1.0])}, np.ones((1, 5)))
    np.testing.assert_allclose(rows[0], [np.log(1.5) - 1.5, np.log(0.5) - 0.5, *[-np.inf] * 3])
    assert gradient == 0


def test_a_long_series_takes_little_memory_and_no_python_for_each_step(monkeypatch):
    monkeypatch.delattr(NumpyLoop, "_run_one_series")
    case = Garch()
    case.y = y = np.random.default_rng(2).normal(size=1_000_000)

    def loglik(mu, omega, first, second, beta):
        news = omega + first * (y[1:-1] - mu) ** 2 + second * (y[:-2] - mu) ** 2
        h, _ = signal.lfilter([1], [1, -beta], news, zi=[beta * omega / (1 - beta)])
        return -(np.log(2 * np.pi * h) + (y[2:] - mu) ** 2 / h).sum() / 2

    compiled, points = compiled_for(case), {k: np.array([x]) for k, x in case.point.items()}
    tracemalloc.start()
    rows, gradient = ours(compiled, True, points, np.ones((1, len(y) - 2)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 15 * y.nbytes
    # Complex steps have no rounding error.
    point = np.hstack(list(case.point.values()))
    slopes = [loglik(*(point + 1e-20j * unit)).imag / 1e-20 for unit in np.eye(5)]
    np.testing.assert_allclose([rows.sum(), *gradient[0]], [loglik(*point), *slopes], rtol=1e-9)
