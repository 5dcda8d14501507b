"""`with_data` gives what a model built on the new rows would, on the first one's clock."""

import cloudpickle
import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
from oracles import QUIET, kalman
from scipy import stats
from spec.clock_models import Y, ahead, brownian, exact, loglik, stepwise, trending

import ssm_gpo as ssm

DAYS = pd.date_range("2023-03-20", periods=12, name="day")
SERIES = pd.Series(np.tile(Y, 2), DAYS, name="y")


def trend_exact(y, t):
    return pytest.approx(stats.norm.logpdf(y, t, np.hypot(0.5, 0.1)).sum())


def test_the_functions_are_not_called_again_and_the_first_model_stays():
    calls = []

    def observation(x):
        calls.append(x)
        pm.Normal("y", x, 0.5)

    with pm.Model() as first:
        s = pm.HalfNormal("s")
        ssm.StateSpace(
            "m", lambda: pm.Normal("x"), lambda x: pm.Normal("x", x, s), observation, data=Y[:3]
        )
        n_calls, whole = len(calls), ssm.with_data(Y)
    assert loglik(whole) == pytest.approx(exact(1)) and len(calls) == n_calls
    assert loglik(first) == pytest.approx(exact(1, Y[:3]))
    assert loglik(cloudpickle.loads(cloudpickle.dumps(whole))) == pytest.approx(exact(1))
    with whole:
        pm.Normal("survey", whole["s"], 1, observed=1.0)
    assert loglik(whole) == pytest.approx(exact(1) + stats.norm.logpdf(0))
    assert "survey" not in first.named_vars


@pytest.mark.parametrize(
    "held",
    [
        lambda x: x,
        lambda x: x.tz_localize("Europe/Rome"),
        lambda x: x.tz_localize("Europe/Rome").tz_convert("UTC"),
        lambda x: x.tz_localize("Europe/Rome").rename(index=str),
        lambda x: x.to_period(),
        lambda x: x.reset_index(drop=True),
    ],
)
def test_t_keeps_its_origin(held):
    series = held(SERIES)
    later = ssm.with_data(series.iloc[8:], model=trending(series.iloc[:5]))
    assert loglik(later) == trend_exact(SERIES[8:], np.arange(8, 12))
    assert np.allclose(ahead(later, 1, {"s": 100})["y"], 1200, atol=3)


def test_a_fit_means_the_same_on_later_rows():
    first = trending(SERIES[:8] + np.arange(8))
    fit = ssm.fit(model=first, draws=2, **QUIET)
    found = ssm.loglik(fit, model=ssm.with_data(SERIES[8:], model=first))
    assert found == trend_exact(SERIES[8:], fit["mle"]["s"].item() * np.arange(8, 12))


def test_the_time_is_found_by_its_name():
    table = SERIES.reset_index()
    for first in (trending(table[:5], time="day"), trending(SERIES[:5])):
        for later in (table[8:], pl.from_pandas(table[8:]), SERIES[8:]):
            assert loglik(ssm.with_data(later, model=first)) == trend_exact(Y[2:], range(8, 12))
    renamed = ssm.with_data(table[8:].rename(columns={"day": "on"}), time="on", model=first)
    assert loglik(renamed) == trend_exact(Y[2:], range(8, 12))


def test_rows_with_no_times_start_again_and_say_so():
    first = trending(Y[:3])
    assert loglik(ssm.with_data(Y, model=first)) == trend_exact(Y, range(6))
    with pytest.warns(ssm.SSMWarning, match="do not begin as the model's first data did"):
        loglik(ssm.with_data(Y[3:], model=first))


def test_t0_stays_unless_it_is_given():
    first = brownian(pd.Series(Y[:2], [1, 2]), t0=-1)
    whole = pd.Series(Y, range(1, 7))
    assert loglik(ssm.with_data(whole, model=first)) == pytest.approx(exact([2, 1, 1, 1, 1, 1]))
    assert loglik(ssm.with_data(whole, t0=0, model=first)) == pytest.approx(exact(1))
    with pytest.warns(ssm.SSMWarning, match="first interval, from t0 to 4, is 5 long"):
        loglik(ssm.with_data(whole.loc[4:], model=first))


def plots(names):
    return pd.concat([pd.DataFrame({"plot": k, "time": range(6), "y": Y}) for k in names])


def test_a_panel_may_gain_units_that_nothing_is_indexed_by():
    first = stepwise(plots("pq"), by="plot")
    assert loglik(ssm.with_data(plots("q"), model=first)) == pytest.approx(exact(1))
    other = ssm.with_data(plots("rsq"), model=first)
    assert loglik(other) == pytest.approx(3 * exact(1))
    assert other.coords["plot"] == ("q", "r", "s") and first.coords["plot"] == ("p", "q")


def test_units_keep_their_positions():
    with pm.Model() as first:
        b = pm.Normal("b", shape=2)
        seen = lambda plot: pm.Normal("y", b[plot])  # noqa: E731
        ssm.StateSpace(
            "m", lambda: {"x": 0.0}, lambda x: {"x": x}, seen, data=plots("pq"), by="plot"
        )
    found = ssm.loglik({"b": [0, 3]}, model=ssm.with_data(plots("q"), model=first))
    assert found == pytest.approx(stats.norm.logpdf(Y, 3).sum())
    with pytest.raises(ValueError, match="has the plot 'r', which the model's coordinate lacks"):
        ssm.with_data(plots("qr"), model=first)


def driven(data, table):
    with pm.Model() as model:
        s = pm.HalfNormal("s")
        ssm.StateSpace(
            "m",
            lambda: pm.Normal("x"),
            lambda x, u: pm.Normal("x", x + u, s),
            lambda x, kind: pm.Normal("y", x + pm.math.constant([0, 1])[kind], 0.5),
            data=data,
            covariates=table,
        )
    return model


FRAME = pd.DataFrame({"y": Y, "kind": [0, 1, 1, 0, 1, 0]}, np.arange(1, 7))
SHORT = pd.DataFrame({"u": [0.0, 3]}, [0, 3])


def test_a_new_table_of_covariates():
    first, longer = driven(FRAME[:3], SHORT), pd.DataFrame({"u": [0.0, 3, 0]}, [0, 3, 6])
    right = kalman(
        Y - FRAME["kind"], A=1, Q=1, H=1, R=0.25, m0=0, P0=1, c=np.c_[[0, 1, 2, 3, 2, 1]]
    )
    found = loglik(ssm.with_data(FRAME, covariates=longer, model=first))
    assert found == pytest.approx(right.llf_obs.sum())
    assert loglik(first) == pytest.approx(right.llf_obs[:3].sum())


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (FRAME, {}, "runs from 0 to 3, and the series also needs 'u' from 3 to 6"),
        (FRAME[:3].drop(columns="kind"), {}, "reads the column 'kind', which data lacks"),
        (FRAME[:3].rename(columns={"y": "yy"}), {}, "column 'y'.*Did you mean 'yy'"),
        (FRAME[:3].assign(kind=0.5), {}, r"'kind' has 0\.5 in row 0 .* used as an index"),
        (
            {"y": np.zeros((2, 2)), "kind": [0, 0], "k": [1, 2]},
            {"time": "k"},
            r"'y' has the shape \(2,\)",
        ),
        (FRAME[:3].set_axis(DAYS[:3]), {}, "has times such as Timestamp.*the model has numbers"),
        (
            FRAME[:3],
            {"covariates": SHORT.rename(columns={"u": "v"})},
            "'u', which covariates lacks",
        ),
        (FRAME[:3], {"events": SHORT}, "The model reads no events="),
    ],
)
def test_refusals(data, options, words):
    with pytest.raises(ValueError, match=words):
        ssm.with_data(data, model=driven(FRAME[:3], SHORT), **options)


def test_dates_cannot_be_left_out():
    for data in (Y, pd.DataFrame({"y": Y})):
        with pytest.raises(ValueError, match="the model has dates such as"):
            ssm.with_data(data, model=stepwise(SERIES))
    first = stepwise({"year": [2001, 2002], "y": Y[:2]}, time="year")
    with pytest.raises(ValueError, match="its time from the column 'year', which data lacks"):
        ssm.with_data(pd.DataFrame({"y": Y}), model=first)


def test_nor_can_an_index_of_years():
    first = trending(pd.Series(Y[:2], pd.Index([2001, 2002], name="year")))
    for data in (Y, pd.DataFrame({"y": Y})):
        with pytest.raises(ValueError, match="its time from an index, which data lacks"):
            ssm.with_data(data, model=first)
    assert loglik(ssm.with_data(pd.Series(Y[:1], [2003]), model=first)) == trend_exact(Y[0], 2003)


def test_too_few_rows_for_the_lags_can_only_go_on():
    with pm.Model() as first:
        seen = lambda y_lags: pm.Normal("y", y_lags[1])  # noqa: E731
        still = lambda: {"x": 0.0}, lambda x: {"x": x}
        ssm.StateSpace("m", *still, seen, data=SERIES[:6], lags={"y": 2})
    assert ssm.loglik({}, model=ssm.with_data(SERIES[6:], model=first)) == pytest.approx(
        stats.norm.logpdf(Y[2:], Y[:-2]).sum()
    )
    one_more = ssm.with_data(SERIES[6:7], model=first)
    for function in (ssm.loglik, ssm.simulate):
        with pytest.raises(
            ValueError, match=r"conditions on the first 2 rows.*filter_states\(after"
        ):
            function({}, model=one_more)


def test_a_filter_goes_on_over_a_week_with_no_observation():
    first, options = stepwise(SERIES[:6]), {"quantiles": [0.5], "draws": 1, **QUIET}
    earlier = ssm.filter_states({"s": 1}, model=first, **options)
    empty = ssm.with_data(SERIES[6:8] * np.nan, model=first)
    later = ssm.filter_states({"s": 1}, model=empty, after=earlier, **options)
    np.testing.assert_allclose(
        later["x_sd"] ** 2, earlier["x_sd"][-1].item() ** 2 + np.array([1, 2])
    )
    with pytest.raises(ValueError, match="no observation at all"):
        loglik(empty)


def filtered(model, after=None):
    params = {variable.name: 1 for variable in model.free_RVs}
    return ssm.filter_states(params, model=model, after=after, draws=1, **QUIET)


def test_units_are_known_again_when_their_numbers_have_become_floats():
    first = stepwise(plots([1, 2]).query("time < 3"), by="plot")
    earlier, new = filtered(first), plots([1.0, 2.0, 3.0]).query("time >= 3")
    found = filtered(ssm.with_data(new, model=first), earlier)["loglik"].sum("time")
    np.testing.assert_allclose(found, [exact(1) - exact(1, Y[:3])] * 2 + [exact(1, Y[3:])])


def test_a_unit_whose_first_rows_were_too_few_must_bring_them_again():
    table = plots("pq").query("plot == 'p' or time > 1")
    with pm.Model() as first:
        seen = lambda y_lags: pm.Normal("y", y_lags[1])  # noqa: E731
        still = lambda: {"x": 0.0}, lambda x: {"x": x}
        ssm.StateSpace("m", *still, seen, data=table.query("time < 4"), by="plot", lags={"y": 2})
    earlier = filtered(first)
    with pytest.raises(ValueError, match="earlier rows for plot 'q' were too few for its lags"):
        filtered(ssm.with_data(table.query("time >= 4"), model=first), earlier)
    later = filtered(ssm.with_data(table.query("time >= 4 or plot == 'q'"), model=first), earlier)
    np.testing.assert_allclose(later["loglik"].sum("time"), stats.norm.logpdf(Y[4:], Y[2:4]).sum())


def test_the_start_of_a_new_unit_with_one_row_is_a_guess():
    first = brownian(plots("p")[:5], by="plot")
    with pytest.warns(ssm.SSMWarning, match="one row alone for plot 'q'.*t0="):
        filtered(ssm.with_data(plots("pq").query("time == 5"), model=first), filtered(first))


def test_several_series_go_by_name():
    with pm.Model() as first:
        s = pm.HalfNormal("s")
        functions = (
            lambda: pm.Normal("x"),
            lambda x: pm.Normal("x", x, s),
            lambda x: pm.Normal("y", x, 0.5),
        )
        for name in ("north", "south"):
            ssm.StateSpace(name, *functions, data=Y[:2])
    found = loglik(ssm.with_data({"south": Y}, model=first))
    assert found == pytest.approx(exact(1) + exact(1, Y[:2]))
    with pytest.raises(ValueError, match="Give data as a dict by their names"):
        ssm.with_data(Y, model=first)
    with pytest.raises(ValueError, match="data has 'y', which is not a series"):
        ssm.with_data({"y": Y}, model=first)
