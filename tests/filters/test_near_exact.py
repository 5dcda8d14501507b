"""The Rao-Blackwellised and Laplace filters, against sums, quadrature and statsmodels."""

import functools
import itertools

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from oracles import BACKENDS, QUIET, assert_unbiased, kalman, one_series
from scipy import stats
from scipy.special import logsumexp

import ssm_gpo as ssm
from ssm_gpo.likelihood.function import Likelihood

TREND = np.array([[1.0, 1.0], [0.0, 1.0]])
GAPPY = np.array([[0.3, 0.1], [1.2, np.nan], [np.nan, np.nan], [4.0, 0.9], [3.1, 0.2], [5.5, 1.4]])
STAY, SCALES, ERRORS = 0.8, np.array([0.2, 1.5]), np.array([0.4, 0.9])


def switching_trend(start=1.0):
    """A regime sets the noise of the level and of its first observation."""

    def initial():
        pm.Bernoulli("s", 0.5)
        pm.Normal("x", 0, start, shape=2)

    def transition(s, x):
        s = pm.Bernoulli("s", pt.switch(s, STAY, 1 - STAY))
        pm.Normal("x", TREND @ x, pt.stack([pt.constant(SCALES)[s], 0.1]))

    def observation(s, x):
        pm.Normal("y", x, pt.stack([pt.constant(ERRORS)[s], 0.5]))

    return one_series(initial, transition, observation, GAPPY)


@functools.cache
def by_regimes(n_rows, start=1.0):
    """Every path of the regime, its log-probability with the data, and its Kalman smoother."""
    paths = np.array(list(itertools.product((0, 1), repeat=n_rows)))
    logs, results = [], []
    for path in paths:
        Q = [np.diag([SCALES[s], 0.1]) ** 2 for s in path]
        R = [np.diag([ERRORS[s], 0.5]) ** 2 for s in path]
        law = {"A": TREND, "H": np.eye(2), "m0": [0, 0], "P0": start**2 * np.eye(2)}
        results.append(kalman(GAPPY[:n_rows], Q=Q, R=R, **law))
        prior = np.log(0.5) + np.log(np.where(np.diff(path), 1 - STAY, STAY)).sum()
        logs.append(prior + results[-1].llf)
    return paths, np.array(logs), results


def switching_moments(n_rows):
    paths, logs, results = by_regimes(n_rows)
    weights = np.exp(logs - logsumexp(logs))
    means = np.array([x.smoothed_state.T for x in results])
    variances = np.array([np.diagonal(x.smoothed_state_cov) for x in results])
    mean = np.tensordot(weights, means, 1)
    return weights @ paths, mean, np.sqrt(np.tensordot(weights, variances + means**2, 1) - mean**2)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_switching_model_is_unbiased_with_few_particles(backend):
    model = switching_trend()
    assert Likelihood(model).settings()["filter_type"] == "rao-blackwell"
    exact = logsumexp(by_regimes(6)[1])
    assert_unbiased(model, {}, exact, runs=300, n_particles=4, max_error=0.06, backend=backend)


def test_a_vague_start_costs_the_marginal_filter_no_accuracy():
    exact = logsumexp(by_regimes(6, 1e3)[1]) - 2 * np.log(1e4)
    assert_unbiased(switching_trend(1e7), {}, exact, max_error=0.005, backend="numba")


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_states_of_a_switching_model(backend):
    options = {"model": switching_trend(), "backend": backend, "draws": 4000, **QUIET}
    filtered = ssm.filter_states({}, **options)
    smoothed = ssm.smooth_states({}, summaries=True, **options)
    assert smoothed.attrs["backend"] == backend
    cases = [(filtered, row, switching_moments(row + 1)) for row in (1, 3, 5)]
    for result, row, (chance, mean, sd) in [*cases, (smoothed, slice(None), switching_moments(6))]:
        assert result["s_probability"][1].values[row] == pytest.approx(chance[row], abs=0.04)
        assert np.abs((result["x_mean"].values[row] - mean[row]) / sd[row]).max() < 0.08
        assert result["x_sd"].values[row] == pytest.approx(sd[row], rel=0.07)


TIMES = pd.Index([0.0, 0.5, 2.0, 2.4, 4.0, 5.0], name="time")
FLOWS = pd.DataFrame({"y": [0.4, 0.1, np.nan, 1.5, 2.0, -0.5], "u": np.arange(6) / 3}, TIMES)


def integrated_flow():
    """Sub-steps, an accumulator, a covariate, a gap, irregular times and a row at t0."""

    def transition(x, total, u, dt):
        x = pm.Normal("x", x + (u - x) * dt, pt.sqrt(dt))
        return {"x": x, "total": total + x * dt}

    model = one_series(
        lambda: {"x": pm.Normal("x"), "total": 0.0},
        transition,
        lambda x, total: pm.Normal("y", total + x / 2, 0.3),
        FLOWS,
        t0=0.0,
        dt=0.5,
        accumulators=["total"],
    )
    moves, noises, shifts = [], [], []
    for gap, u in zip(np.diff(TIMES, prepend=0), FLOWS["u"], strict=True):
        A, Q, c, count = np.diag([1.0, 0.0]), np.zeros((2, 2)), np.zeros(2), int(np.ceil(gap / 0.5))
        for dt in [gap / max(count, 1)] * count:
            step, noise = np.array([[1 - dt, 0], [dt * (1 - dt), 1]]), np.array([1, dt])
            A, c = step @ A, step @ c + noise * u * dt
            Q = step @ Q @ step.T + dt * np.outer(noise, noise)
        moves.append(A), noises.append(Q), shifts.append(c)
    law = {"H": [[0.5, 1]], "R": 0.09, "m0": [0, 0], "P0": np.diag([1.0, 0.0])}
    return model, kalman(FLOWS["y"], A=moves, Q=noises, c=shifts, **law)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("filter_type", ["rao-blackwell", "laplace"])
def test_both_are_exact_on_a_linear_gaussian_model(filter_type, backend):
    (model, exact), options = integrated_flow(), {"filter_type": filter_type, "backend": backend}
    ((run,),) = Likelihood(model, **options).runs([{}], 2, [1])
    assert run.rows == pytest.approx(exact.llf_obs, abs=1e-5)
    options |= {"model": model, "draws": 4000, **QUIET}
    filtered = ssm.filter_states({}, **options)
    smoothed = ssm.smooth_states({}, summaries=True, **options)
    assert filtered["loglik"].values == pytest.approx(exact.llf_obs, abs=0.1)
    for result, means, covariances in [
        (filtered, exact.filtered_state, exact.filtered_state_cov),
        (smoothed, exact.smoothed_state, exact.smoothed_state_cov),
    ]:
        for k, name in enumerate(["x", "total"]):
            sd = np.sqrt(covariances[k, k])
            assert np.all(np.abs(result[f"{name}_mean"] - means[k]) <= 0.12 * sd)
            assert result[f"{name}_sd"].values == pytest.approx(sd, rel=0.08)


def quadrature(log_densities, grid, phi, sigma):
    """The log-likelihood and filtered moments of an autoregression from N(0, 1)."""
    step = grid[1] - grid[0]
    moves = stats.norm.pdf(grid[:, None], phi * grid, sigma) * step
    mass, total, moments = stats.norm.pdf(grid) * step, 0.0, []
    for logs in log_densities:
        mass = moves @ mass * np.exp(np.nan_to_num(logs))
        total, mass = total + np.log(mass.sum()), mass / mass.sum()
        moments.append((mass @ grid, np.sqrt(mass @ grid**2 - (mass @ grid) ** 2)))
    return total, np.transpose(moments)


SERIES = np.array([0, 3, 1, np.nan, 0, 0, 7, 12, 2, 1, 0, 4])
DENSITIES = {
    "counts": (
        lambda x: pm.Poisson("y", pt.exp(x)),
        lambda y, x: stats.poisson.logpmf(y, np.exp(x)),
    ),
    "volatility": (
        lambda x: pm.Normal("y", 0, 3 * pt.exp(x / 2)),
        lambda y, x: stats.norm.logpdf(y, 0, 3 * np.exp(x / 2)),
    ),
    "heavy tails": (
        lambda x: pm.StudentT("y", nu=3, mu=2 * x, sigma=2),
        lambda y, x: stats.t.logpdf(y, 3, 2 * x, 2),
    ),
    "a kink": (lambda x: pm.Laplace("y", 3 * x, 3), lambda y, x: stats.laplace.logpdf(y, 3 * x, 3)),
    "trials": (
        lambda x: pm.Binomial("y", 12, logit_p=x),
        lambda y, x: stats.binom.logpmf(y, 12, 1 / (1 + np.exp(-x))),
    ),
}


def autoregression(observation, data):
    return one_series(
        lambda: pm.Normal("x"), lambda x: pm.Normal("x", 0.8 * x, 0.7), observation, data
    )


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", DENSITIES)
def test_the_laplace_filter_is_unbiased_with_few_particles(name, backend):
    (observation, logpdf), grid = DENSITIES[name], np.linspace(-9, 9, 1201)
    exact, _ = quadrature(logpdf(SERIES[:, None], grid), grid, 0.8, 0.7)
    options = {"filter_type": "laplace", "backend": backend, "n_particles": 8, "runs": 100}
    assert_unbiased(autoregression(observation, SERIES), {}, exact, max_error=0.05, **options)


def test_large_counts_take_the_laplace_filter_and_it_filters_them():
    y, grid = np.array([3100, 1400, 4200, 1900, 900, 2500, 6000, 2200]), np.linspace(-6, 6, 3001)
    model = autoregression(lambda x: pm.Poisson("y", 2000 * pt.exp(x)), y)
    logs = stats.poisson.logpmf(y[:, None], 2000 * np.exp(grid))
    exact, (mean, sd) = quadrature(logs, grid, 0.8, 0.7)
    assert_unbiased(model, {}, exact, n_particles=32, max_error=0.002)
    filtered = ssm.filter_states({}, model=model, **QUIET)
    assert filtered.attrs["filter_type"] == "laplace"
    assert np.abs((filtered["x_mean"] - mean) / sd).max() < 0.08
    assert filtered["x_sd"].values == pytest.approx(sd, rel=0.06)


def regression_on_counts():
    """Two constant coefficients, whose posterior a grid gives."""
    rng = np.random.default_rng(0)
    u = rng.normal(size=60)
    frame = pd.DataFrame({"y": rng.poisson(np.exp(2 + 0.5 * u)), "u": u})
    functions = (lambda: pm.Normal("b", 0, 10, shape=2)), (lambda b: {"b": b})
    model = one_series(*functions, lambda b, u: pm.Poisson("y", pt.exp(b[0] + b[1] * u)), frame)
    grid = np.stack(np.meshgrid(np.linspace(1, 3, 201), np.linspace(-0.5, 1.5, 201))).reshape(2, -1)
    rates = np.exp(grid[0] + u[:, None] * grid[1])
    logs = stats.poisson.logpmf(frame[["y"]].values, rates).cumsum(axis=0)
    return model, grid, logs + stats.norm.logpdf(grid, 0, 10).sum(axis=0) + 2 * np.log(0.01)


def test_constant_states_are_right_under_laplace_and_warned_of_under_the_bootstrap():
    model, grid, logs = regression_on_counts()
    assert_unbiased(model, {}, logsumexp(logs[-1]), n_particles=32, max_error=0.005)
    weights = np.exp(logs - logsumexp(logs, axis=1, keepdims=True))[15:]
    mean = weights @ grid.T
    sd, filtered = (
        np.sqrt(weights @ grid.T**2 - mean**2),
        ssm.filter_states({}, model=model, **QUIET),
    )
    assert np.abs((filtered["b_mean"].values[15:] - mean) / sd).max() < 0.2
    assert filtered["b_sd"].values[15:] == pytest.approx(sd, rel=0.15)
    ahead = functools.partial(ssm.forecast, scenario={"u": [0.0]})
    drawn = ahead({}, model=model, **QUIET)["b"].values[0, :, 0]
    assert np.abs((drawn.mean(axis=0) - mean[-1]) / sd[-1]).max() < 0.15
    for function in (ssm.filter_states, ahead):
        with pytest.warns(ssm.SSMWarning) as caught:
            function({}, model=model, filter_type="bootstrap", **QUIET)
        assert any("lost their diversity in 'b'" in str(x.message) for x in caught)


@pytest.mark.parametrize("backend", BACKENDS)
def test_several_signals_share_one_site(backend):
    """A mean and a log-scale, both constant, so that a grid gives the answer."""
    y = np.array([0.3, 1.1, -0.4, 0.9, 2.0, 0.2, 0.8, -0.1, 1.4, 0.6])
    functions = (lambda: pm.Normal("b", shape=2)), (lambda b: {"b": b})
    model = one_series(*functions, lambda b: pm.Normal("y", b[0], pt.exp(b[1])), y)
    mean, scale = np.meshgrid(*2 * [np.linspace(-4, 4, 401)])
    logs = stats.norm.logpdf(y[:, None, None], mean, np.exp(scale)).sum(axis=0)
    exact = logsumexp(logs + stats.norm.logpdf([mean, scale]).sum(axis=0)) + 2 * np.log(0.02)
    options = {"filter_type": "laplace", "backend": backend, "n_particles": 8192}
    assert_unbiased(model, {}, exact, max_error=0.03, **options)


def test_with_no_mode_the_laplace_filter_falls_back_and_says_so():
    """The density is flat in a window and zero outside, and the prior mean is outside."""
    y, grid = np.array([2.1, 1.7, 2.4]), np.linspace(-6, 6, 4801) + 0.00125
    model = autoregression(lambda x: pm.Uniform("y", x - 1, x + 1), y)
    exact, _ = quadrature(stats.uniform.logpdf(y[:, None], grid - 1, 2), grid, 0.8, 0.7)
    with pytest.warns(ssm.SSMWarning, match="fell back on the bootstrap filter"):
        assert_unbiased(model, {}, exact, filter_type="laplace", n_particles=4000)


def test_auto_does_not_guide_to_one_of_two_modes():
    functions = (lambda: pm.Normal("x", shape=3)), (lambda x: pm.Normal("x", 0.9 * x))
    settings = Likelihood(
        one_series(*functions, lambda x: pm.Normal("y", x[0] ** 2), [4.0])
    ).settings()
    assert settings["filter_type"] == "bootstrap" and "several peaks" in settings["filter_reason"]
