import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from fitting.fitted_models import LENGTH, autoregression, fit, vector
from scipy import stats
from scipy.special import expit

import ssm_gpo as ssm
from ssm_gpo._compat import make_trace, trace_groups
from ssm_gpo.gpo.surrogate import MaternSurrogate


def test_the_trace_survives_netcdf_whole(particle_fit, tmp_path):
    particle_fit.to_netcdf(tmp_path / "fit.nc")
    loaded = az.from_netcdf(tmp_path / "fit.nc")
    before, after = trace_groups(particle_fit), trace_groups(loaded)
    assert before.keys() == after.keys()
    for name, group in before.items():
        xr.testing.assert_identical(group, after[name])
    assert repr(ssm.summary(loaded)) == repr(ssm.summary(particle_fit))


def test_the_draws_follow_the_stated_normal(particle_fit):
    posterior, normal = particle_fit["posterior"], particle_fit["fit"]
    mu, phi, sigma = (posterior[name].values.ravel() for name in ("mu", "phi", "sigma"))
    points = (
        np.column_stack([mu, 2 * np.arctanh(phi), np.log(sigma)]) - normal["mean_vector"].values
    )
    squares = np.sum(points @ np.linalg.inv(normal["covariance_matrix"].values) * points, axis=1)
    assert stats.kstest(squares, stats.chi2(3).cdf).pvalue > 1e-3
    assert list(az.summary(particle_fit, kind="stats").index) == ["mu", "phi", "sigma"]


def test_the_evaluations_are_complete(particle_fit):
    seen = particle_fit["evaluations"]
    assert seen.sizes["evaluation"] == particle_fit["optimizer_result"]["nfev"]
    assert {"global", "climb", "refine", "probe"} <= set(seen["stage"].values)
    np.testing.assert_allclose(np.log(seen["sigma"]), seen["unconstrained"][:, 2], atol=1e-12)
    assert seen["sigma_estimate"][-1] == particle_fit["mle"]["sigma"]
    assert seen["n_particles"][0] < seen["n_particles"][-1]


def test_the_papers_surrogate_can_be_redrawn_from_the_trace():
    with pm.Model():
        autoregression(8.0, pm.Uniform("phi", -1, 1), 1.0)
        idata = fit(method="gpo-paper", max_evals=15, filter_type="kalman")
    lower, upper = idata["fit"]["search_lower"].values, idata["fit"]["search_upper"].values
    cube = (idata["evaluations"]["search_point"].values - lower) / (upper - lower)
    grid = np.linspace(0, 1, 1001)[:, None]
    means = MaternSurrogate().fit(cube, idata["evaluations"]["objective"].values).predict(grid)
    assert 2 * grid[means.argmax(), 0] - 1 == pytest.approx(float(idata["mle"]["phi"]), abs=0.005)


def test_names_of_the_layout_can_be_parameters_and_deterministics_are_drawn():
    with pm.Model():
        mu, sigma = pm.Flat("round"), pm.HalfNormal("loglik")
        pm.Deterministic("variance", sigma**2)
        autoregression(mu, 0.7, sigma)
        idata = fit(draws=7)
    assert (idata["evaluations"]["loglik"] < 0).all() and (
        idata["evaluations"]["loglik_"] > 0
    ).all()
    assert idata["posterior"]["variance"].shape == (1, 7)
    np.testing.assert_allclose(idata["posterior"]["variance"], idata["posterior"]["loglik"] ** 2)


@pytest.mark.parametrize("ci_prob", [0.5, 0.95, 0.999])
def test_intervals_are_normal_on_the_unconstrained_scale(particle_fit, ci_prob):
    normal = particle_fit["fit"]
    spreads = np.sqrt(np.diag(normal["covariance_matrix"]))
    mu, phi, sigma = np.transpose(stats.norm(normal["mean_vector"], spreads).interval(ci_prob))
    table = ssm.summary(particle_fit, ci_prob=ci_prob)
    expected = [mu, 2 * expit(phi) - 1, np.exp(sigma)]
    np.testing.assert_allclose(table[["lower", "upper"]], expected, atol=1e-5)
    np.testing.assert_array_equal(table["mc_error"], vector(particle_fit, "mc_error"))


def test_the_summary_shows_the_information_criteria(particle_fit):
    table, loglik = (
        ssm.summary(particle_fit, var_names="phi"),
        float(particle_fit["optimizer_result"]["loglik"]),
    )
    assert list(table.index) == ["phi"]
    assert table.attrs["aic"] == pytest.approx(6 - 2 * loglik)
    assert table.attrs["bic"] == pytest.approx(3 * np.log(LENGTH) - 2 * loglik)
    assert f"AIC {6 - 2 * loglik:.2f}" in repr(table) and "BIC" in table._repr_html_()
    with pytest.raises(ValueError, match="Did you mean 'sigma'"):
        ssm.summary(particle_fit, var_names=["sigm"])
    with pytest.raises(ValueError, match="between 0 and 1"):
        ssm.summary(particle_fit, ci_prob=95)


def test_the_summary_of_draws_alone():
    draws = np.random.default_rng(0).normal([1, 5], [1, 2], (4, 2000, 2))
    posterior = xr.Dataset({"b": (("chain", "draw", "k"), draws)}, {"k": ["u", "v"]})
    table = ssm.summary(make_trace({"posterior": posterior}, {}))
    assert list(table.index) == ["b[u]", "b[v]"] and "aic" not in table.attrs
    np.testing.assert_allclose(table.loc["b[v]"][:4], [5, 2, 5 - 3.92, 5 + 3.92], atol=0.2)
    np.testing.assert_allclose(table["mc_error"], np.array([1, 2]) / np.sqrt(8000), rtol=0.1)


def test_the_progress_bar_shows_the_count_and_the_estimate(model, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    idata = fit(model, progressbar=True)
    shown = capsys.readouterr().err
    assert f"{int(idata['optimizer_result']['nfev'])} evaluations" in shown and "phi = 0." in shown
