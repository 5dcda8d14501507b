"""`compute_log_likelihood`, against the Kalman filter of statsmodels and against quadrature."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
from oracles import QUIET
from scipy import stats

import ssm_gpo as ssm

RNG = np.random.default_rng(0)
Y, CHECKS = RNG.normal(0, 0.5, 40).cumsum() + RNG.normal(0, 0.5, 40), RNG.normal(0, 0.5, (3, 2))
Y[[0, 17]] = np.nan


def level(data=Y, observation=None, **options):
    with pm.Model() as model:
        s, r = pm.HalfNormal("s"), pm.HalfNormal("r")
        pm.Normal("checks", 0, r, observed=CHECKS)
        observation = observation or (lambda x: pm.Normal("y", x, r))
        ssm.StateSpace(
            "m",
            lambda: pm.Normal("x"),
            lambda x: pm.Normal("x", x, s),
            observation,
            data=data,
            **options,
        )
    return model


def rows(y, s, r):
    peer = sm.tsa.UnobservedComponents(y, "llevel", loglikelihood_burn=0)
    peer.ssm.initialize_known([0.0], [[1 + s**2]])
    return peer.loglikeobs([r**2, s**2])[~np.isnan(y)]


def draw(fit, number):
    return [float(fit["posterior"][name][0, number]) for name in "sr"]


@pytest.fixture(scope="module")
def fitted():
    model = level()
    return model, ssm.fit(model=model, draws=200, **QUIET)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter", "ignore:The inplace keyword")
def test_rows_are_one_step_ahead_and_arviz_reads_them(fitted):
    model, fit = fitted[0], fitted[1].copy()
    assert ssm.compute_log_likelihood(fit, model=model, **QUIET) is fit
    group, (s, r) = fit["log_likelihood"], draw(fit, 70)
    np.testing.assert_allclose(group["y"][0, 70], rows(Y, s, r))
    np.testing.assert_allclose(group["checks"][0, 70], stats.norm.logpdf(CHECKS, 0, r))
    assert 17 not in group["time"]
    assert az.loo(fit, var_name="y").n_data_points == 38
    assert len(az.compare({"one": fit, "same": fit.copy()}, var_name="y")) == 2


def test_a_particle_filter_gets_the_particles_that_it_needs(fitted):
    model, fit = fitted
    options = {"filter_type": "bootstrap", "extend_inferencedata": False, "model": model, **QUIET}
    group = ssm.compute_log_likelihood(fit, **options)
    errors = group["y"][0].values - [rows(Y, *draw(fit, i)) for i in range(200)]
    assert 0 < np.square(errors).sum(axis=1).mean() < 0.5
    assert "log_likelihood" not in fit
    with pytest.warns(ssm.SSMWarning, match="noise lowers elpd_loo"):
        ssm.compute_log_likelihood(fit, n_particles=16, **options)


def test_the_laplace_filters_rows_are_near_enough():
    counts, grid = RNG.poisson(20 * np.exp(np.nan_to_num(Y) / 3)), np.linspace(-4, 4, 1601)
    model = level(counts, lambda x: pm.Poisson("y", 20 * pm.math.exp(x)))
    fit = ssm.fit(model=model, draws=1, **QUIET)
    group = ssm.compute_log_likelihood(fit, filter_type="laplace", model=model, **QUIET)
    moves, weights, right = (
        stats.norm.pdf(grid[:, None], grid, draw(fit, 0)[0]) / 200,
        stats.norm.pdf(grid) / 200,
        [],
    )
    for count in counts:
        weights = moves @ weights * stats.poisson.pmf(count, 20 * np.exp(grid))
        right.append(np.log(weights.sum()))
        weights /= weights.sum()
    np.testing.assert_allclose(group["log_likelihood"]["y"][0, 0], right, atol=0.1)


@pytest.mark.parametrize(("cut", "shape"), [(38, (18, 2)), (35, (33,))])
def test_a_panel_has_no_empty_cell(fitted, cut, shape):
    y = np.nan_to_num(Y[2:cut])
    frame = pd.DataFrame({"y": y, "unit": np.arange(len(y)) // 18})
    options = {"extend_inferencedata": False, "model": level(frame, by="unit"), **QUIET}
    found, at = ssm.compute_log_likelihood(fitted[1], **options)["y"][0, 0], draw(fitted[1], 0)
    assert found.shape == shape
    np.testing.assert_allclose(found.T.values.ravel(), [*rows(y[:18], *at), *rows(y[18:], *at)])


def test_pymcs_own_function_says_what_it_leaves_out(fitted):
    options = {"extend_inferencedata": False, "progressbar": False}
    options["compile_kwargs"] = {"mode": "FAST_COMPILE"}
    with fitted[0]:
        with pytest.warns(ssm.SSMWarning, match="leaves out the StateSpace 'm'"):
            pm.compute_log_likelihood(fitted[1], **options)
        assert list(pm.compute_log_likelihood(fitted[1], var_names=["checks"], **options)) == [
            "checks"
        ]
