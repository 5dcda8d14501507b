"""`covariates=`, against NumPy's interpolation."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import BACKENDS, QUIET, kalman
from scipy import stats

import ssm_gpo as ssm

TABLE = pd.DataFrame({"u": [1.0, 3, -2, 0.5, 4]}, index=[-1, 0.3, 0.45, 2.2, 7])
Y = pd.Series([0.2, 1.1, -0.7, 0.4], index=[1.0, 2, 2.5, 4])


def integrating(data, table, **options):
    """`x` starts at the covariate and adds it up. The observation shows the covariate itself."""
    with pm.Model() as model:
        s = pm.HalfNormal("s")
        ssm.StateSpace(
            "m",
            lambda u: {"x": u},
            lambda x, u, dt: {"x": x + u * dt},
            lambda u: pm.Normal("y", u, s),
            data=data,
            covariates=table,
            **options,
        )
    return model


def seen(data, table, **options):
    with pm.Model() as model:
        s = pm.HalfNormal("s")
        ssm.StateSpace(
            "m",
            lambda: {"x": 0.0},
            lambda x: {"x": x},
            lambda u: pm.Normal("y", u, s),
            data=data,
            covariates=table,
            **options,
        )
    return model


def shown(model):
    return ssm.simulate({"s": 0.0}, model=model)["y"].values[0, 0]


def at(times, table=TABLE):
    return np.interp(times, table.index, table["u"])


def test_a_step_reads_its_start_and_the_rest_read_their_own_time():
    paths = ssm.simulate({"s": 0.0}, model=integrating(Y, TABLE, t0=0, dt=0.25))
    sums = at(0) + np.cumsum(at(np.arange(0, 4, 0.25))) / 4
    np.testing.assert_allclose(paths["x"].values[0, 0], sums[[3, 7, 9, 15]])
    np.testing.assert_allclose(paths["y"].values[0, 0], at(Y.index))


@settings(max_examples=15)
@given(st.lists(st.floats(-6, 2), min_size=1, max_size=40), st.integers(0, 99))
def test_knots_may_be_as_uneven_as_they_like(log_gaps, seed):
    rng, knots = np.random.default_rng(seed), np.cumsum([0, *np.power(10.0, log_gaps)])
    table = pd.DataFrame({"u": rng.normal(size=len(knots))}, index=knots)
    times = np.unique(
        [*knots, *np.interp(rng.uniform(0, len(knots), 30), range(len(knots)), knots)]
    )
    found = shown(seen(pd.Series(0.0, index=times), table))
    np.testing.assert_allclose(found, at(times, table), atol=1e-9)


def drifting(data, **options):
    with pm.Model() as model:
        s = pm.HalfNormal("s")
        ssm.StateSpace(
            "m",
            lambda: pm.Normal("x"),
            lambda x, u: pm.Normal("x", 0.5 * x + u, s),
            lambda x, u: pm.Normal("y", x - u, 1),
            data=data,
            covariates=TABLE,
            t0=0,
        )
    return model


def drifting_exact(s):
    means = [0.0]
    for start in [0, *Y.index[:-1]]:
        means.append(0.5 * means[-1] + at(start))
    return kalman(Y.values + at(Y.index) - means[1:], A=0.5, Q=s**2, H=1, R=1, m0=0, P0=1).llf


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(("filter_type", "tolerance"), [("kalman", 1e-9), ("bootstrap", 0.08)])
def test_every_filter_reads_them(filter_type, tolerance, backend):
    options = {"filter_type": filter_type, "backend": backend, "n_particles": 100_000}
    found = ssm.loglik({"s": 1.5}, model=drifting(Y), random_seed=1, **options)
    assert found == pytest.approx(drifting_exact(1.5), abs=tolerance)


def test_the_explicit_model_reads_them():
    explicit = ssm.to_pymc(model=integrating(Y, TABLE, t0=0, dt=0.25))
    found = explicit.compile_logp(explicit.observed_RVs, mode="FAST_COMPILE")({"s_log__": 0.0})
    assert found == pytest.approx(stats.norm.logpdf(Y, at(Y.index)).sum())


DAYS = pd.date_range("2020-01-11", periods=3, freq="10D")
MONTHS = pd.DataFrame({"u": [0.0, 31, 60]}, index=pd.period_range("2020-01", periods=3, freq="M"))
BY_DATE = MONTHS.to_timestamp()


@pytest.mark.parametrize(
    ("index", "table", "right"),
    [
        (DAYS, BY_DATE, [10, 20, 30]),
        (DAYS, MONTHS, [10, 20, 30]),
        (DAYS, BY_DATE["u"], [10, 20, 30]),
        (DAYS, BY_DATE.rename_axis("Date").reset_index(), [10, 20, 30]),
        (
            DAYS,
            BY_DATE.set_axis(BY_DATE.index.astype(str)).rename(columns={"u": " U"}),
            [10, 20, 30],
        ),
        (DAYS, xr.Dataset(BY_DATE.rename_axis("time")), [10, 20, 30]),
        (DAYS.tz_localize("Europe/Oslo"), BY_DATE, [10, 20, 30]),
        (DAYS.to_period("D"), MONTHS, [10, 20, 30]),
        (MONTHS.index[1:], MONTHS, [31, 60]),
        (MONTHS.index[1:2], BY_DATE.iloc[[0, 2]], [30]),
        (pd.RangeIndex(3), {"time": [0, 4], "u": [0, 8]}, [0, 2, 4]),
    ],
)
def test_any_kind_of_time_meets_the_datas(index, table, right):
    np.testing.assert_allclose(shown(seen(pd.Series(0.0, index=index), table)), right)


def test_a_vector_is_interpolated_by_element():
    table = {"time": [0, 4], "u": np.array([[0.0, 10], [4, 2]])}
    np.testing.assert_allclose(shown(seen({"y": np.zeros((2, 2))}, table)), [[0, 10], [1, 8]])


LONG = pd.DataFrame({"y": 0.0, "town": list("aabb")}, index=pd.Index([1, 2, 2, 3], name="time"))
OWN = pd.DataFrame(
    {"town": list("ccbbbaa"), "time": [0, 9, 2, 2.5, 4, 0, 4], "u": [9, 9, 0, 5, 2, 0, 4]}
)


def test_units_have_their_own_rows_or_share_all():
    np.testing.assert_allclose(
        shown(seen(LONG, OWN, by="town")), [[1, np.nan], [2, 0], [np.nan, 4]]
    )
    np.testing.assert_allclose(shown(seen(LONG, TABLE, by="town"))[1], at([2, 2]))
    found = ssm.loglik({"s": 1}, model=seen(LONG, OWN, by="town"))
    assert found == pytest.approx(stats.norm.logpdf([1, 2, 0, 4]).sum())


def test_a_forecast_reads_on_and_stops_at_the_tables_end():
    model = integrating(Y.iloc[:2], TABLE, t0=0)
    ahead = ssm.forecast({"s": 1e-9}, periods=5, model=model, draws=2, **QUIET)
    np.testing.assert_allclose(ahead["y"].values[0, 0], at(np.arange(3, 8)), atol=1e-6)
    with pytest.raises(ValueError, match="the forecast also needs 'u' from 7 to 8"):
        ssm.forecast({"s": 1}, periods=6, model=model, **QUIET)
    with pytest.raises(ValueError, match="scenario has 'u', but that is read from covariates"):
        ssm.forecast({"s": 1}, scenario={"u": [1.0]}, periods=1, model=model, **QUIET)


def test_the_trace_has_their_values_at_the_rows():
    fit = ssm.fit(model=seen(Y, TABLE), **QUIET)
    np.testing.assert_allclose(fit["constant_data"]["u"], at(Y.index))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: integrating(Y, TABLE, t0=-3), "from t0, also needs 'u' from -3 to -1"),
        (lambda: seen(Y, TABLE.iloc[:4]), "runs from -1 to 2.2, .* from 2.2 to 4"),
        (lambda: seen(pd.Series(0.0, DAYS), BY_DATE[1:]), "from 2020-01-11 to 2020-01-31"),
        (lambda: seen(LONG, OWN.drop(index=2), by="town"), "for town 'b' runs from 2.5 to 4"),
        (lambda: seen(LONG, OWN[:5], by="town"), "no rows for town 'a'"),
        (lambda: seen(Y, BY_DATE), "Index both by numbers, or both by dates"),
        (lambda: seen(Y, TABLE[::-1]), "given as covariates=: data runs newest first"),
        (lambda: seen(Y, TABLE.replace(0.5, np.nan)), "no 'u' at 2.2.*cannot have gaps"),
        (lambda: seen(Y.to_frame("y").assign(u=1), TABLE), "both data and covariates"),
        (lambda: seen(Y, TABLE.values), "needs named columns"),
        (lambda: seen(Y.set_axis(list("abcd")), TABLE), "do not say how far apart"),
    ],
)
def test_refusals_name_the_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_checkpoint_is_refused_under_other_covariates(tmp_path):
    options = {"checkpoint": tmp_path / "fit.npz", "draws": 2, **QUIET}
    ssm.fit(model=seen(Y, TABLE), **options)
    with pytest.raises(ValueError, match="was written for another model"):
        ssm.fit(model=seen(Y, TABLE.replace(4, 5)), **options)
