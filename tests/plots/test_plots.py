import itertools

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from oracles import AR_PARAMS, QUIET, ar_data, ar_exact, ar_functions, nile

import ssm_gpo as ssm


@pytest.fixture(scope="module")
def stored(river, tmp_path_factory):
    """Results that have been through a file, with no model at hand."""
    folder = tmp_path_factory.mktemp("results")
    with river:
        fitted = ssm.fit(**QUIET)
        ssm.profile(fitted, extend_inferencedata=True, **QUIET)
        ssm.simulate(fitted, extend_inferencedata=True, random_seed=1)
        fitted.to_netcdf(folder / "fit.nc")
        options = {"parameter_draws": 4, **QUIET}
        ssm.filter_states(fitted, **options).to_netcdf(folder / "filtered.nc")
        ssm.forecast(fitted, periods=5, **options).to_netcdf(folder / "forecast.nc")
    datasets = {name: xr.load_dataset(folder / f"{name}.nc") for name in ("filtered", "forecast")}
    return {"fit": az.from_netcdf(folder / "fit.nc"), **datasets}


def heights(axis):
    return [np.asarray(line.get_ydata()) for line in axis.lines]


def test_the_surrogate_of_one_parameter_follows_the_likelihood():
    with pm.Model() as model:
        ssm.StateSpace("s", *ar_functions(), data=ar_data(100))
    fitted = ssm.fit(model=pm.do(model, {"sigma": 0.8}), method="gpo-paper", max_evals=20, **QUIET)
    figure, ax = plt.subplots()
    assert ssm.plot_surrogate(fitted, iteration=15, ax=ax) is figure
    (x, mean), (tried, _) = (line.get_data() for line in ax.lines)
    np.testing.assert_allclose(tried, fitted["evaluations"]["phi"][:15], atol=1e-5)
    near = np.flatnonzero(np.abs(x - float(fitted["mle"]["phi"])) < 0.1)[::5]
    np.testing.assert_allclose(
        mean[near], [ar_exact(ar_data(100), phi).llf for phi in x[near]], atol=1.5
    )
    with pytest.raises(ValueError, match="made 20 evaluations"):
        ssm.plot_surrogate(fitted, iteration=21)


def test_the_map_peaks_at_the_estimate(stored):
    ax = ssm.plot_surrogate(stored["fit"]).axes[0]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("sigma_level", "sigma_obs")
    np.testing.assert_allclose(np.ravel(ax.lines[-1].get_data()), [38.1, 123.0], atol=4)


def test_convergence_ends_at_the_estimate(stored):
    axes = ssm.plot_convergence(stored["fit"], var_names="sigma_obs").axes
    assert heights(axes[1])[0][-1] == pytest.approx(
        stored["fit"]["mle"]["sigma_obs"].item(), rel=1e-3
    )


def test_states_and_forecasts_are_drawn_over_the_data(stored):
    (ax,) = ssm.plot_states(stored["filtered"], stored["fit"]).axes
    np.testing.assert_array_equal(heights(ax)[0], nile())
    np.testing.assert_allclose(
        heights(ax)[1], stored["filtered"]["level"].median(("chain", "draw"))
    )
    assert len(ssm.plot_states(stored["filtered"], stored["fit"], overlay=False).axes) == 2
    (ax,) = ssm.plot_forecast(stored["forecast"], stored["fit"], history=10).axes
    assert [line.get_xdata()[0] for line in ax.lines] == [1961, 1971]


def test_profile_compare_and_diagnostics(stored):
    fit = stored["fit"]
    assert heights(ssm.plot_profile(fit).axes[0])[0].max() == pytest.approx(-639.2, abs=0.02)
    ax = ssm.plot_compare({"one": fit, "two": fit}).axes[1]
    assert ax.lines[1].get_xdata()[0] == pytest.approx(fit["mle"]["sigma_obs"].item())
    np.testing.assert_array_equal(
        heights(ssm.plot_diagnostics(stored["filtered"]).axes[0])[0], stored["filtered"]["ess"]
    )
    with pytest.raises(ValueError, match="2 panels, and ax has 1"):
        ssm.plot_profile(fit, ax=plt.gca())


@pytest.mark.filterwarnings("ignore::matplotlib.MatplotlibDeprecationWarning")
def test_arviz_checks_the_posterior_predictive(stored):
    assert stored["fit"]["posterior_predictive"]["flow"].dims == ("chain", "draw", "year")
    plot = az.plot_ppc_dist if hasattr(az, "plot_ppc_dist") else az.plot_ppc
    plot(stored["fit"], **{"num_samples" if hasattr(az, "plot_ppc_dist") else "num_pp_samples": 5})
    assert len(plt.gcf().axes[0].lines) > 5


def test_a_panel_with_unlike_times_and_a_density_that_cannot_be_drawn_from():
    with pm.Model():
        initial, transition, _ = ar_functions()

        def observation(x):
            pm.CustomDist("y", x, logp=lambda y, x: -((y - x) ** 2 + np.log(2 * np.pi)) / 2)

        for name, index in (("a", pd.date_range("2020", periods=3)), ("b", list("xyz"))):
            ssm.StateSpace(name, initial, transition, observation, data=pd.Series(0.5, index))
        filtered = ssm.filter_states(AR_PARAMS, **QUIET)
    terms = heights(ssm.plot_diagnostics(filtered).axes[1])
    np.testing.assert_allclose(terms, [ar_exact([0.5] * 3).llf_obs] * 2, atol=0.01)


def regimes(**options):
    def transition(k):
        return {"k": pm.Bernoulli("k", pm.math.switch(k, 0.8, 0.1)), "before": k}

    with pm.Model() as model:
        ssm.StateSpace(
            "m",
            lambda: {"k": 0, "before": 0},
            transition,
            lambda k: pm.Normal("y", 2 * k),
            data=[0.1, 2.2, 1.7, -0.3, 0.9],
            lags={"k": 2},
        )
    return ssm.smooth_states({}, model=model, **QUIET, **options)


def test_a_discrete_state_is_drawn_as_probabilities_without_its_copies():
    exact = regimes(summaries=True)
    (axis,) = ssm.plot_states(exact).axes
    np.testing.assert_allclose(axis.lines[0].get_ydata(), exact["k_mean"])
    (axis,) = ssm.plot_states(regimes()).axes
    np.testing.assert_allclose(axis.lines[0].get_ydata(), exact["k_mean"], atol=0.06)
    assert len(ssm.plot_states(exact, var_names=["before", "k_lags"]).axes) == 3


def test_no_legend_covers_a_panel(river, river_fit):
    filtered = ssm.filter_states(river_fit["mle"], model=river, **QUIET)
    ahead = ssm.forecast(river_fit["mle"], periods=5, model=river, **QUIET)
    for figure in (
        ssm.plot_states(filtered, river_fit),
        ssm.plot_states(regimes()),
        ssm.plot_forecast(ahead, river_fit),
        ssm.plot_diagnostics(filtered),
        ssm.plot_convergence(river_fit),
        ssm.plot_surrogate(river_fit),
    ):
        figure.draw_without_rendering()
        legends = [axis.get_legend() for axis in figure.axes if axis.get_legend()]
        assert legends
        for legend, axis in itertools.product(legends, figure.axes):
            assert not legend.get_window_extent().overlaps(axis.get_window_extent())
