"""A new filter is a class and one line in the table; and what filters say about themselves."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from oracles import AR_PARAMS, QUIET, ar_data, ar_exact, ar_model, assert_unbiased, one_series
from scipy import stats
from scipy.special import logsumexp

import ssm_gpo as ssm
from ssm_gpo.compiler.ir.evaluation import evaluate
from ssm_gpo.compiler.model import compile_model
from ssm_gpo.compiler.numpy_code import NumpyFunction
from ssm_gpo.compiler.program import join
from ssm_gpo.filters import selection
from ssm_gpo.filters.base import Filter, Pass, Smoothed, Traits
from ssm_gpo.likelihood.function import Likelihood


class ToyFilter(Filter):
    """Gordon, Salmond and Smith's filter, for one step a row. It resamples at every row."""

    traits = Traits("sample", is_deterministic=False)

    def __init__(self, program, native):
        self.program = program
        self.initial, self.transition = (
            NumpyFunction([sampler.values[name] for name in program.states], program.arguments)
            for sampler in (program.initial, program.transition)
        )
        self.density = NumpyFunction([program.observation_density], program.arguments)

    def start(self, inputs, settings, state=None):
        return ToyPass(self, inputs, settings, state)

    def draw(self, state, size, generator):
        return generator.choice(state, size)

    def smooth(self, inputs, settings, n_paths, generator):
        forwards = self.start(inputs, settings)
        forwards.advance(len(inputs.timeline))
        paths = generator.choice(forwards.paths, n_paths)
        distinct = np.array([len(np.unique(row, axis=0)) for row in paths.swapaxes(0, 1)])
        return Smoothed(paths, "toy ancestry", distinct=distinct, ess=forwards.ess)


class ToyPass(Pass):
    def __init__(self, toy, inputs, settings, state):
        self.toy, self.inputs, self.n = toy, inputs, settings.n_particles
        self.rng, self.row = np.random.default_rng(settings.seed), 0
        self.logliks, self.ess = np.zeros((2, len(inputs.timeline)))
        self.particles = np.zeros((self.n, toy.program.width)) if state is None else state
        if state is None:
            self.particles = self.apply(toy.initial)
        self.paths = np.empty((self.n, 0, toy.program.width))

    def apply(self, function):
        values, timeline = self.inputs
        clock = timeline.times[self.row], timeline.lengths[self.row]
        states = self.toy.program.split(self.particles)
        return join(function.bind(values)(self.rng, self.n, self.row, *clock, *states))

    def advance(self, stop):
        self.record(stop, 1)

    def record(self, stop, size):
        samples = []
        while self.row < stop:
            self.particles = self.apply(self.toy.transition)
            logs = self.apply(self.toy.density)[:, 0]
            weights = np.exp(logs - logsumexp(logs))
            self.logliks[self.row] = logsumexp(logs) - np.log(self.n)
            self.ess[self.row] = 1 / (weights @ weights)
            picks = self.rng.choice(self.n, self.n, p=weights)
            self.particles = self.particles[picks]
            self.paths = np.hstack([self.paths[picks], self.particles[:, None]])
            samples.append(self.particles[:size].T)
            self.row += 1
        return np.array(samples)

    def state(self):
        return self.particles


@pytest.fixture
def toy(monkeypatch):
    monkeypatch.setitem(selection.FILTERS, "toy", selection.Entry(ToyFilter))
    return {"filter_type": "toy"}


def test_a_new_filter_gives_the_likelihood_of_a_series_and_of_a_panel(toy):
    y = ar_data(8)
    assert_unbiased(ar_model(y), AR_PARAMS, ar_exact(y).llf, **toy)
    table = pd.DataFrame({"y": y, "site": list("aaaaabbb")}, [0, 1, 2, 3, 4, 0, 1, 2])
    exact = ar_exact(y[:5]).llf + ar_exact(y[5:]).llf
    assert_unbiased(ar_model(table, by="site"), AR_PARAMS, exact, **toy)


def test_a_new_filter_gives_the_states(toy):
    y = ar_data(6)
    exact, options = ar_exact(y), {"model": ar_model(y), "n_particles": 8000, **toy, **QUIET}
    # The states' deviations are below 1, and a run is worth over 500 draws at every row.
    tolerance = 4 / np.sqrt(500)
    filtered = ssm.filter_states(AR_PARAMS, **options)
    assert filtered.attrs["filter_type"] == "toy"
    np.testing.assert_allclose(filtered["x_mean"], exact.filtered_state[0], atol=tolerance)
    smoothed = ssm.smooth_states(AR_PARAMS, summaries=True, **options)
    assert smoothed.attrs["method"] == "toy ancestry"
    np.testing.assert_allclose(smoothed["x_mean"], exact.smoothed_state[0], atol=tolerance)
    ahead = ssm.forecast(AR_PARAMS, periods=1, **options)["x"].mean()
    assert ahead == pytest.approx(0.7 * exact.filtered_state[0, -1], abs=tolerance)


def test_a_new_filter_goes_on_from_an_earlier_result(toy):
    y = pd.Series(ar_data(6), name="y")
    first, options = ar_model(y[:4]), {"n_particles": 8000, **toy, **QUIET}
    earlier = ssm.filter_states(AR_PARAMS, model=first, **options)
    later = ssm.filter_states(
        AR_PARAMS, model=ssm.with_data(y[4:], model=first), after=earlier, **options
    )
    np.testing.assert_allclose(
        later["x_mean"], ar_exact(y).filtered_state[0, 4:], atol=4 / np.sqrt(500)
    )


def test_mcmc_refuses_a_filter_that_is_biased(toy, monkeypatch):
    monkeypatch.setattr(ToyFilter, "traits", replace(ToyFilter.traits, is_unbiased=False))
    with pytest.raises(ValueError, match="'toy' approximates the likelihood"):
        ssm.sample(model=ar_model(ar_data(6)), **toy, **QUIET)


def test_every_filter_on_quasi_random_points_says_so():
    model = ar_model(ar_data(6))
    for name in ("sqmc", "guided", "bootstrap", "laplace", "kalman"):
        assert Likelihood(model, filter_type=name).is_quasi_random == (name in ("sqmc", "guided"))
    assert not Likelihood(ar_model(ar_data(6), dt=0.5), filter_type="guided").is_quasi_random
    volatile = one_series(
        lambda: {"x": 0.0, "h": 0.0},
        lambda x, h: {"x": pm.Normal("x", x, pt.exp(h)), "h": pm.Normal("h", h, 0.1)},
        lambda x: pm.Normal("y", x, 1),
        ar_data(6),
    )
    assert Likelihood(volatile, filter_type="rao-blackwell").is_quasi_random


def test_the_program_keeps_the_density_of_each_element():
    y, count = np.array([[0.3, np.nan, -1.0]]), np.array([4.0])
    model = one_series(
        lambda: {"x": 0.0},
        lambda x: pm.Normal("x", x, 1),
        lambda x: (pm.Normal("y", x, np.array([1.0, 2, 3])), pm.Poisson("count", pt.exp(x))),
        {"y": y, "count": count},
    )
    (program,), x = compile_model(model).programs, np.array([0.5, 1.5])
    known = {program.states["x"]: x, program.columns["y"]: y[0], program.columns["count"]: count[0]}
    terms = program.observation_terms
    found = evaluate([*terms.values(), program.observation_density], known, len(x))
    normal = np.nan_to_num(stats.norm.logpdf(y, x[:, None], [1, 2, 3]))
    poisson = stats.poisson.logpmf(count, np.exp(x))
    np.testing.assert_allclose(found[terms["y"]], normal)
    np.testing.assert_allclose(found[terms["count"]], poisson)
    np.testing.assert_allclose(found[program.observation_density], normal.sum(axis=1) + poisson)
