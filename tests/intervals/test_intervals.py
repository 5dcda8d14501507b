import numpy as np
import pymc as pm
import pytest
from oracles import QUIET, ar_data, ar_model, nile_surface
from scipy import stats

import ssm_gpo as ssm
from ssm_gpo.intervals.profile_curve import smooth_profile


def test_profile_intervals_match_the_exact_ones(river, river_fit):
    result = ssm.profile(river_fit, model=river, **QUIET)
    grid = np.arange(5, 200, 0.25)
    surface = nile_surface(grid[:, None], grid)
    for axis, name in ((1, "sigma_level"), (0, "sigma_obs")):
        exact = grid[surface.max(axis=axis) > surface.max() - stats.chi2.ppf(0.95, 1) / 2][[0, -1]]
        row = result.sel(parameter=name)
        np.testing.assert_allclose([row["lower"], row["upper"]], exact, atol=0.05 * np.ptp(exact))
        assert 0 < row["mc_error"] < 0.05 * np.ptp(exact)


def test_noise_widens_a_profile_interval():
    x, rng = np.linspace(-3, 3, 13), np.random.default_rng(0)
    exact, noisy = (smooth_profile(x, -(x**2) / 2, np.full(13, e), 1.96, rng) for e in (0, 0.5))
    np.testing.assert_allclose(exact.ends, [-1.96, 1.96], atol=5e-3)
    assert noisy.ends[1] == pytest.approx(1.96 * np.hypot(1, noisy.end_errors[1]), abs=5e-3)
    assert noisy.end_errors.min() > 0.1


def independent_rows(y):
    with pm.Model() as model:
        sigma = pm.HalfNormal("sigma")
        ssm.StateSpace(
            "s",
            lambda: {"x": 0},
            lambda: pm.Normal("x", 0, sigma),
            lambda x: pm.Normal("y", x),
            data=y,
        )
    return model


def test_a_profile_that_runs_to_a_bound_says_so():
    y, grid = np.tile([0.9, -0.9], 20), np.linspace(0, 2, 2001)
    with independent_rows(y):
        with pytest.warns(ssm.SSMWarning):
            fitted = ssm.fit(**QUIET)
        with pytest.warns(ssm.SSMWarning, match="'sigma' does not fall far enough on one side"):
            result = ssm.profile(fitted, **QUIET)
    curve = stats.norm.logpdf(y[:, None], 0, np.sqrt(1 + grid**2)).sum(axis=0)
    assert result["lower"].item() == 0
    assert result["upper"].item() == pytest.approx(grid[curve > curve.max() - 1.92][-1], rel=0.05)


def test_the_bootstrap_has_the_estimators_exact_law():
    """The estimate of 1 + sigma² is a scaled chi-square, on the rows that are not missing."""
    y = np.random.default_rng(0).normal(0, 4, 60)
    y[:30] = np.nan
    with independent_rows(y):
        result = ssm.bootstrap(ssm.fit(**QUIET), draws=150, **QUIET)
    scaled = 30 * (1 + result["replicates"].values.ravel() ** 2) / np.nanmean(y**2)
    assert stats.kstest(scaled, stats.chi2(30).cdf).pvalue > 1e-3
    assert scaled.std() == pytest.approx(np.sqrt(60), rel=4 / np.sqrt(300))
    np.testing.assert_allclose(
        [result["lower"], result["upper"]], result["replicates"].quantile([0.025, 0.975], "draw")
    )


def test_another_models_trace_is_refused():
    fitted = ssm.fit(model=ar_model(ar_data(80)), **QUIET)
    with pytest.raises(ValueError, match="other parameters or other data"):
        ssm.profile(fitted, model=ar_model(ar_data(80, seed=1)))
    with pytest.raises(ValueError, match="Did you mean 'phi'"):
        ssm.profile(fitted, model=ar_model(ar_data(80)), var_names="ph")
