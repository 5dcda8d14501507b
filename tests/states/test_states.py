import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from oracles import (
    AR_PARAMS,
    NILE_PARAMS,
    QUIET,
    ar_data,
    ar_exact,
    ar_functions,
    ar_model,
    nile,
    nile_exact,
)
from scipy import stats

import ssm_gpo as ssm

SAMPLE = ("chain", "draw")


def assert_moments(mean, spread, exact_mean, exact_variance, size):
    """As close as `size` independent draws would be."""
    exact_spread = np.sqrt(exact_variance)
    assert np.abs((mean - exact_mean) / exact_spread).max() < 4.5 / np.sqrt(size)
    assert np.abs(spread / exact_spread - 1).max() < 4.5 / np.sqrt(2 * size)


@pytest.mark.parametrize("filter_type", ["bootstrap", "guided"])
def test_filtered_moments_and_diagnostics(river, filter_type):
    result = ssm.filter_states(
        NILE_PARAMS, model=river, filter_type=filter_type, n_particles=20_000, **QUIET
    )
    exact = nile_exact(nile())
    mean, variance = exact.filtered_state[0], exact.filtered_state_cov[0, 0]
    size = float(result["ess"].min())
    assert_moments(result["level_mean"], result["level_sd"], mean, variance, size)
    assert_moments(
        result["level"].mean(SAMPLE),
        result["level"].std(SAMPLE),
        mean,
        variance,
        1 / (1 / size + 1e-3),
    )
    quartile = (result["level_quantile"].sel(quantile=0.75) - mean) / np.sqrt(variance)
    np.testing.assert_allclose(quartile, stats.norm.ppf(0.75), atol=6 / np.sqrt(size))
    np.testing.assert_allclose(result["loglik"], exact.llf_obs, atol=4.5 / np.sqrt(size))
    pit = stats.norm.cdf(exact.forecasts_error[0] / np.sqrt(exact.forecasts_error_cov[0, 0]))
    np.testing.assert_allclose(result["flow_pit"], pit, atol=2.25 / np.sqrt(size))
    assert result.indexes["year"].equals(nile().index)


def test_pit_residuals_of_counts_are_uniform():
    y = np.append(np.random.default_rng(0).poisson(0.7, 400), np.nan)
    with pm.Model():
        ssm.StateSpace(
            "s", lambda: {"x": 0.7}, lambda x: {"x": x}, lambda x: pm.Poisson("y", x), data=y
        )
        pit = ssm.filter_states({}, n_particles=500, draws=1, **QUIET)["y_pit"].values
    assert np.isnan(pit[-1])
    assert stats.kstest(pit[:-1], "uniform").pvalue > 1e-3


@pytest.mark.parametrize("filter_type", ["bootstrap", "guided", "auto"])
def test_smoothed_moments_and_joint_paths(river, filter_type):
    result = ssm.smooth_states(
        NILE_PARAMS, model=river, filter_type=filter_type, n_particles=20_000, **QUIET
    )
    exact, paths = nile_exact(nile()), result["level"].values[0]
    assert result.attrs["method"] == "backward sampling"
    variance = exact.smoothed_state_cov[0, 0]
    # Around 1899 the smoother lies far out in the filter's tail, which few particles reach.
    assert_moments(paths.mean(axis=0), paths.std(axis=0), exact.smoothed_state[0], variance, 400)
    step_variance = variance[1:] + variance[:-1] - 2 * exact.smoothed_state_autocov[0, 0, :-1]
    steps = np.diff(paths)
    assert_moments(
        steps.mean(axis=0), steps.std(axis=0), np.diff(exact.smoothed_state[0]), step_variance, 400
    )
    assert az.summary(result, kind="stats").shape[0] == 100


def with_a_lag(y):
    with pm.Model() as model:
        transition = lambda x: {"x": pm.Normal("x", 0.7 * x, 0.8), "lag": x}  # noqa: E731
        ssm.StateSpace(
            "s",
            lambda: {"x": pm.Normal("x"), "lag": 0},
            transition,
            lambda x: pm.Normal("y", x),
            data=y,
        )
    return model


def test_smoothing_by_ancestry():
    y = ar_data(12)
    result, exact = (
        ssm.smooth_states(
            {}, model=with_a_lag(y), n_particles=20_000, filter_type="guided", **QUIET
        ),
        ar_exact(y),
    )
    assert result.attrs["method"] == "ancestry"
    np.testing.assert_array_equal(result["lag"][..., 1:], result["x"][..., :-1])
    assert_moments(
        result["x"].mean(SAMPLE),
        result["x"].std(SAMPLE),
        exact.smoothed_state[0],
        exact.smoothed_state_cov[0, 0],
        600,
    )


def test_collapsed_paths_draw_a_warning():
    with pytest.warns(ssm.SSMWarning, match="by ancestry, have collapsed between 0 and"):
        ssm.smooth_states(
            {}, model=with_a_lag(ar_data(300)), n_particles=300, filter_type="guided", **QUIET
        )


def test_forecast_moments(river):
    result = ssm.forecast(
        NILE_PARAMS,
        periods=10,
        model=river,
        draws=4000,
        filter_type="bootstrap",
        n_particles=20_000,
        **QUIET,
    )
    exact = nile_exact([*nile(), *[np.nan] * 10])
    assert result["year"].values.tolist() == list(range(1971, 1981))
    for name, variance in (
        ("flow", exact.forecasts_error_cov),
        ("level", exact.filtered_state_cov),
    ):
        assert_moments(
            result[name].mean(SAMPLE),
            result[name].std(SAMPLE),
            exact.forecasts[0, 100:],
            variance[0, 0, 100:],
            2500,
        )


@pytest.mark.parametrize(
    ("index", "following"),
    [
        (pd.Index([0.1, 0.2, 0.3, 0.5, 0.6]), [0.7, 0.8]),
        (pd.date_range("2024-01-31", periods=5, freq="ME").delete(2), ["2024-06-30", "2024-07-31"]),
        (pd.bdate_range("2024-12-16", "2024-12-27").delete(7), ["2024-12-30", "2024-12-31"]),
        (pd.date_range("2024-03-27", periods=4, tz="Europe/Oslo"), ["2024-03-31", "2024-04-01"]),
        (pd.period_range("2023Q1", periods=4, freq="Q"), ["2024-01-01", "2024-04-01"]),
        (pd.Index(["2024-01-01", "2024-02-01", "2024-03-01"]), ["2024-04-01", "2024-05-01"]),
        (pd.Index(["a", "b"]), ["b+1", "b+2"]),
    ],
)
def test_a_forecast_continues_the_index(index, following, tmp_path):
    result = ssm.forecast(
        AR_PARAMS,
        periods=2,
        model=ar_model(pd.Series(0.5, index)),
        n_particles=50,
        draws=2,
        **QUIET,
    )
    times = result["time"].values
    assert times.tolist() == (
        pytest.approx(following)
        if times.dtype.kind == "f"
        else np.array(following, times.dtype).tolist()
    )
    result.to_netcdf(tmp_path / "forecast.nc")


def test_scenarios():
    with pm.Model():
        ssm.StateSpace(
            "s",
            lambda: {"x": 0, "H": 0},
            lambda x, H, price, dt: {"x": x + price * dt, "H": H + dt},
            lambda x: pm.Normal("y", x),
            data=pd.DataFrame({"y": [1, 2], "price": [1, 1]}, index=[1, 2]),
            dt=0.5,
            accumulators=["H"],
        )
        options = {"draws": 1, "n_particles": 10, **QUIET}
        assert ssm.forecast({}, scenario={"price": [0.5, 3]}, **options)[
            "x"
        ].values.ravel().tolist() == [2.5, 5.5]
        irregular = ssm.forecast(
            {}, scenario=pd.DataFrame({"price": [1, 2]}, index=[3, 7]), **options
        )
        assert irregular["x"].values.ravel().tolist() == [3, 11]
        assert irregular["H"].values.ravel().tolist() == [1, 4]
        for arguments, message in [
            ({"periods": 2}, "future values of 'price'.*scenario="),
            ({"scenario": {"prices": [1]}}, "Did you mean 'prices'"),
            ({"periods": 3, "scenario": {"price": [1, 2]}}, "one row for each period"),
            ({"scenario": {"price": [1, None]}}, "cannot have gaps"),
            (
                {"scenario": pd.DataFrame({"price": [1, 2]}, index=[2, 3])},
                "not a time after the last row",
            ),
        ]:
            with pytest.raises(ValueError, match=message):
                ssm.forecast({}, **arguments)


def test_a_trace_carries_its_parameter_uncertainty():
    with pm.Model():
        level = pm.Normal("level", 0, 10)
        ssm.StateSpace(
            "s",
            lambda: {"x": level + 0},
            lambda x: {"x": x},
            lambda x: pm.Normal("y", x),
            data=ar_data(4),
        )
        fitted = ssm.fit(**QUIET)
        options = {"parameter_draws": 200, "n_particles": 200, **QUIET}
        results = [f(fitted, **options) for f in (ssm.filter_states, ssm.smooth_states)]
        results += [ssm.forecast(fitted, periods=4, **options), ssm.simulate(fitted, random_seed=1)]
    for result in results:
        np.testing.assert_allclose(result["x"].std(SAMPLE), 0.5, rtol=4.5 / np.sqrt(2 * 200))


def test_simulation_has_the_models_moments_for_each_series():
    with pm.Model() as model:
        functions = ar_functions()
        ssm.StateSpace("a", *functions, data=np.zeros(5))
        ssm.StateSpace("b", *functions, data=np.zeros(8))
        pm.Poisson("survey", 10 * model["sigma"], observed=[1, 2])
        result = ssm.simulate(AR_PARAMS, draws=4000, random_seed=1)
    variance = ar_exact([np.nan] * 8).forecasts_error_cov[0, 0]
    assert_moments(result["b::y"].mean(SAMPLE), result["b::y"].std(SAMPLE), 0, variance, 4000)
    assert_moments(result["survey"].mean(SAMPLE), result["survey"].std(SAMPLE), 8, 8, 4000)
    assert result["a::x"].shape == (1, 4000, 5)


def test_invalid_simulations_are_nan_with_a_warning():
    with pytest.warns(ssm.SSMWarning, match="3 of 3 draws reached invalid arguments"):
        assert (
            ssm.simulate({"phi": 0.5, "sigma": -1}, draws=3, model=ar_model([1, 2]))["y"]
            .isnull()
            .all()
        )


@pytest.mark.filterwarnings("ignore:The effect of Potentials")
def test_simulating_from_the_prior():
    with pm.Model():
        mu = pm.Normal("mu", 5, 2)
        functions = lambda: {"x": mu}, lambda x: {"x": x}, lambda x: pm.Normal("y", x, 0.01)
        ssm.StateSpace("m", *functions, data=[1.0, 2.0])
        trace = pm.sample_prior_predictive(
            50, random_seed=1, compile_kwargs={"mode": "FAST_COMPILE"}
        )
        drawn = ssm.simulate(trace, extend_inferencedata=True, random_seed=1)
        xr.testing.assert_equal(drawn, ssm.simulate(trace["prior"], random_seed=1))
    np.testing.assert_allclose(
        trace["prior_predictive"]["y"][..., 1], trace["prior"]["mu"], atol=0.05
    )
    assert list(trace["observed_data"]["y"]) == [1, 2]
