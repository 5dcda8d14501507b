"""States, forecasts and pictures of a panel are those of its units."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from oracles import QUIET, kalman

import ssm_gpo as ssm

TABLE = pd.DataFrame(
    {"site": list("aaaabbc"), "y": [0.3, 1.0, np.nan, 1.4, -1.0, -2.0, 3.0]},
    index=pd.to_datetime([f"2024-03-0{day}" for day in (1, 2, 3, 4, 3, 4, 2)]).rename("day"),
)
PARAMS = {"drift": [0.5, -0.5, 0.0]}


def drifting(table=TABLE):
    with pm.Model() as model:
        drift = pm.Normal("drift", shape=table["site"].nunique())
        ssm.StateSpace(
            "s",
            lambda: pm.Normal("x", 0, 1),
            lambda x, site: pm.Normal("x", x + drift[site], 0.6),
            lambda x, t: pm.Normal("y", x + 0.1 * t, 0.5),
            data=table,
            by="site",
        )
    return model


def exact(site):
    own = TABLE[TABLE["site"] == site]
    shifts = 0.1 * (own.index.day.to_numpy()[:, None] - 1)
    drift = PARAMS["drift"]["abc".index(site)]
    return own.index, kalman(own["y"], A=1, Q=0.36, H=1, R=0.25, m0=0, P0=1, c=drift, d=shifts)


@pytest.mark.parametrize(
    ("filter_type", "backend", "tolerance"),
    [
        ("kalman", "auto", 1e-8),
        ("sqmc", "numba", 0.07),
        ("bootstrap", "numpy", 0.1),
        ("laplace", "numba", 0.07),
    ],
)
def test_states_match_statsmodels_unit_by_unit(filter_type, backend, tolerance):
    options = {"model": drifting(), "filter_type": filter_type, "backend": backend, **QUIET}
    filtered = ssm.filter_states(PARAMS, **options)
    smoothed = ssm.smooth_states(PARAMS, summaries=True, **options)
    ahead = ssm.forecast(PARAMS, periods=2, draws=4000, **options)
    assert filtered["x"].dims == ("chain", "draw", "day", "site")
    for site, drift in zip("abc", PARAMS["drift"], strict=True):
        days, theirs = exact(site)
        for ours, right in ((filtered, theirs.filtered_state), (smoothed, theirs.smoothed_state)):
            means = ours["x_mean"].sel(site=site).dropna("day")
            assert list(means["day"].values) == list(days)
            np.testing.assert_allclose(means, right[0], atol=tolerance)
        future = ahead["y"].sel(site=site).mean(["chain", "draw"]).dropna("day")
        assert list(future["day"].values) == list(days[-1] + pd.to_timedelta([1, 2], "D"))
        steps = np.array([1, 2])
        expected = theirs.filtered_state[0, -1] + drift * steps + 0.1 * (days[-1].day - 1 + steps)
        np.testing.assert_allclose(future, expected, atol=0.1)


def test_each_unit_is_simulated_from_its_own_start():
    x = ssm.simulate(PARAMS, draws=4000, model=drifting(), random_seed=1)["x"].mean(
        ["chain", "draw"]
    )
    expected = [[0.5, 1, 1.5, 2], [np.nan, np.nan, -0.5, -1], [np.nan, 0, np.nan, np.nan]]
    np.testing.assert_allclose(x.T, expected, atol=0.1)


def test_survival_probabilities_and_a_scenario_for_each_unit():
    table = pd.DataFrame({"bird": [1, 1, 2, 2, 2], "seen": [1, 0, 0, 1, 1], "effort": 0.5})
    with pm.Model():
        ssm.StateSpace(
            "s",
            lambda: {"alive": 1},
            lambda alive: pm.Bernoulli("alive", 0.8 * alive),
            lambda alive, effort: pm.Bernoulli("seen", effort * alive),
            data=table,
            by="bird",
        )
        assert ssm.loglik({}) == pytest.approx(np.log(0.4 * 0.6 * 0.4**3))
        alive = ssm.smooth_states({}, summaries=True, **QUIET)["alive_probability"]
        scenario = pd.DataFrame({"bird": [2, 1], "effort": [1.0, 0.0]})
        seen = ssm.forecast({}, scenario=scenario, **QUIET)["seen"].mean(["chain", "draw", "time"])
        with pytest.raises(ValueError, match="no rows for bird 1"):
            ssm.forecast({}, scenario=scenario[:1], **QUIET)
    np.testing.assert_allclose(alive.sel(alive_value=1).T, [[1, 2 / 3, np.nan], [1, 1, 1]])
    np.testing.assert_allclose(seen, [0, 0.8], atol=0.05)


def test_units_with_times_of_their_own_get_numbered_rows():
    times = np.sort(np.random.default_rng(0).random((120, 2))).ravel()
    table = pd.DataFrame({"site": np.repeat(range(120), 2), "y": times}, index=times)
    paths = ssm.simulate({"drift": 0}, draws=5, model=drifting(table), random_seed=1)
    assert paths["y"].dims == ("chain", "draw", "time_row", "site")
    np.testing.assert_array_equal(paths["time"].T.values.ravel(), times)
    (axis,) = ssm.plot_states(paths, var_names="x", units=7).axes
    np.testing.assert_array_equal(axis.lines[0].get_xdata(), times[14:16])


@pytest.mark.filterwarnings("ignore::ssm_gpo.SSMWarning")
def test_plots_draw_the_chosen_units():
    with drifting():
        fit = ssm.fit(**QUIET)
        states, ahead = ssm.smooth_states(fit, **QUIET), ssm.forecast(fit, periods=2, **QUIET)
    figure = ssm.plot_states(states, fit, units=["b", "a"], overlay=True)
    assert [axis.get_ylabel() for axis in figure.axes] == ["x[b]", "x[a]"]
    np.testing.assert_array_equal(figure.axes[0].lines[0].get_ydata(), [-1, -2])
    assert [axis.get_ylabel() for axis in ssm.plot_forecast(ahead, fit).axes] == [
        "y[a]",
        "y[b]",
        "y[c]",
    ]
    with pytest.raises(ValueError, match="'d'"):
        ssm.plot_states(states, units="d")
