"""Data as it really arrives gives the clean result, or a message."""

import decimal
import io

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import AR_PARAMS, ar_data, ar_exact, ar_functions, ar_model, kalman
from scipy import stats

import ssm_gpo as ssm
from ssm_gpo.spec.time.axis import read_time_axis
from ssm_gpo.spec.time.timeline import read_stepping

WHOLE, GAPPY = [1, 3, 0, 2], [1, None, 0, 2]
FLOATS = np.array(GAPPY, dtype=float)
DATES = pd.date_range("2024-03-29", periods=4)


def frame(values, dtype=None, index=None, **others):
    return pd.DataFrame({"y": pd.Series(values, dtype=dtype), **others}).set_axis(
        range(4) if index is None else index
    )


def csv(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


CLEAN = {
    "int": lambda: frame(WHOLE, "int16"),
    "float32": lambda: frame(GAPPY, "float32"),
    "nullable int": lambda: frame(GAPPY, "Int64"),
    "nullable float": lambda: frame(GAPPY, "Float32"),
    "Arrow": lambda: frame(GAPPY, "int64[pyarrow]"),
    "None": lambda: frame(GAPPY, object),
    "pd.NA": lambda: frame([1, pd.NA, 0, 2], object),
    "category": lambda: frame(GAPPY, "category"),
    "decimal": lambda: frame([decimal.Decimal(1), None, 0, 2.0], object),
    "text": lambda: frame(["1", None, " 0.0 ", "2e0"], "string"),
    "text with a blank": lambda: frame(["1", " ", "0", "+2"]),
    "masked": lambda: np.ma.masked_equal([1, -99, 0, 2], -99),
    "masked in a dict": lambda: {"y": np.ma.masked_invalid([1, np.inf, 0, 2])},
    "list": lambda: GAPPY,
    "column vector": lambda: FLOATS[:, None],
    "strided": lambda: np.repeat(FLOATS, 2)[::2],
    "records": lambda: frame(GAPPY).to_records(),
    "unnamed Series": lambda: pd.Series(FLOATS),
    "Series with another name": lambda: pd.Series(FLOATS, name="close"),
    "unused columns": lambda: frame(
        GAPPY, note=list("abcd"), when=DATES, junk=[[], {}, None, np.inf]
    ),
    "unused entries": lambda: {"y": FLOATS, "source": "survey", 3: [1]},
    "dates": lambda: frame(GAPPY, index=DATES),
    "date objects": lambda: frame(GAPPY, index=DATES.date),
    "periods": lambda: frame(GAPPY, index=pd.period_range("2024-01", periods=4, freq="M")),
    "time zone": lambda: frame(GAPPY, index=DATES.tz_localize("Europe/Oslo")),
    "durations": lambda: frame(GAPPY, index=pd.to_timedelta([1, 2, 3, 4], "h")),
    "ISO text": lambda: frame(GAPPY, index=DATES.astype(str)),
    "day-first text": lambda: frame(GAPPY, index=DATES.strftime("%d/%m/%Y")),
    "numbers as text": lambda: frame(GAPPY, index=["8", "9", "10", "11"]),
    "labels": lambda: frame(GAPPY, index=["spring", "summer", "autumn", "winter"]),
    "nullable index": lambda: frame(GAPPY, index=pd.Index([1, 2, 3, 4], dtype="Int64")),
    "polars": lambda: pl.DataFrame({"y": GAPPY, "note": list("abcd")}),
    "polars Series": lambda: pl.Series(GAPPY),
    "case": lambda: pd.DataFrame({"Y": GAPPY}),
    "spaces and a byte order mark": lambda: pd.DataFrame({"\ufeff y ": GAPPY}),
    "exact beside alike": lambda: frame(GAPPY, Y=WHOLE),
    "empty rows": lambda: csv("when,y\n,\n1,1\n2,\n,\n3,0\n4,2\n,\n,\n", index_col=0),
    "blank rows": lambda: pd.DataFrame({"y": [1, "", 0, 2, " "]}, ["1", "2", "3", "4", ""]),
    "empty dated rows": lambda: pd.Series([*GAPPY, None], DATES.insert(4, pd.NaT)),
    "empty rows, unindexed": lambda: pl.DataFrame(
        {"date": [*DATES.date[:2], None, *DATES.date[2:]], "y": [1, None, None, 0, 2]}
    ),
    "Dataset": lambda: xr.Dataset({"y": ("day", FLOATS)}, {"day": DATES}),
    "DataArray": lambda: xr.DataArray(FLOATS, {"day": DATES}),
}


@pytest.mark.parametrize("name", CLEAN)
def test_the_clean_result(name):
    expected = ar_exact(WHOLE if name == "int" else FLOATS).llf
    assert ssm.loglik(AR_PARAMS, model=ar_model(CLEAN[name]())) == pytest.approx(expected)


REFUSED = {
    "decimal comma": (lambda: frame(["1", "1,5", "0", "2"]), r"'y' has '1,5' in row 1 .*decimal="),
    "n/a": (
        lambda: frame([1, 2, "n/a", 2], index=DATES),
        r"'n/a' in row 2 \(time 2024-03-31.*na_values=",
    ),
    "underscore": (lambda: frame(["1_000", "1", "0", "2"]), "'1_000' in row 0"),
    "infinity": (lambda: frame([1, 2, 3, -np.inf]), "'y' has -inf in row 3.*write NaN"),
    "dates as values": (lambda: frame(DATES), "'y' holds datetime"),
    "unsorted": (lambda: frame(WHOLE, index=[1, 3, 2, 4]), "not sorted.*row 2.*sort_index"),
    "newest first": (lambda: frame(WHOLE, index=DATES[::-1]), "newest first"),
    "newest first as text": (
        lambda: frame(WHOLE, index=DATES[::-1].strftime("%d.%m.%y")),
        "newest first",
    ),
    "newest first, unindexed": (
        lambda: pl.DataFrame({"y": WHOLE, "date": DATES[::-1]}),
        "'date'.*newest first",
    ),
    "totals, unindexed": (lambda: frame(WHOLE, shop=["a", "b", "c", "Total"]), "row of totals"),
    "repeated": (lambda: frame(WHOLE, index=[1, 2, 2, 3]), "2 is repeated in row 2"),
    "repeated label": (lambda: frame(WHOLE, index=list("abbc")), "b is repeated in row 2"),
    "no time": (lambda: frame(WHOLE, index=[1, 2, np.nan, 4]), "Row 2 of data has no time"),
    "a row of totals": (lambda: frame(WHOLE, index=["1", "2", "3", "Total"]), "'Total' in row 3"),
    "two levels": (
        lambda: frame(WHOLE, index=pd.MultiIndex.from_product([[1, 2], [1, 2]])),
        "units with by=",
    ),
    "another name": (lambda: pd.DataFrame({"ys": WHOLE}), "no such column. Did you mean 'ys'"),
    "two alike": (lambda: pd.DataFrame({"Y": WHOLE, " y": WHOLE}), "each of 'Y', ' y' could be"),
    "twice": (lambda: pd.concat([frame(WHOLE)] * 2, axis=1), "more than one column named 'y'"),
    "all missing": (lambda: frame([None] * 4), "no observation at all"),
    "no rows": (lambda: pd.read_csv(io.StringIO("y\n")), "no observation at all"),
    "symbolic": (lambda: {"y": pm.math.constant(WHOLE)}, "is symbolic"),
    "empty": (lambda: [], "no observation at all"),
    "misaligned": (
        lambda: {"y": pd.Series(WHOLE), "u": pd.Series(WHOLE, [1, 2, 3, 4])},
        "different indexes",
    ),
}


@pytest.mark.parametrize("name", REFUSED)
def test_refused(name):
    make, message = REFUSED[name]
    with pytest.raises(ValueError, match=message):
        ar_model(make())


@pytest.mark.parametrize("dates", [DATES[[0, 2, 1, 3]], DATES[[0, 1, 1, 3]].astype(str)])
def test_unindexed_rows_that_a_date_column_contradicts(dates):
    with pytest.warns(ssm.SSMWarning, match="'date' is not in increasing order"):
        ar_model(frame(WHOLE, date=dates))


def test_a_path_is_not_data():
    with pytest.raises(TypeError, match="read it with pandas"):
        ar_model("returns.csv")


def counts_model(data):
    with pm.Model() as model:
        effect = pm.Normal("effect", shape=3)
        observation = lambda x, group: pm.ZeroInflatedPoisson("y", 1.0, x + effect[group])  # noqa: E731
        ssm.StateSpace("s", lambda: {"x": 1.0}, lambda x: {"x": x}, observation, data=data)
    return model


def test_counts_and_indices_stored_as_floats():
    model = counts_model({"y": [3.0, np.nan, 0.0], "group": [2.0, 0.0, 1.0]})
    assert ssm.loglik({"effect": [1, 2, 3]}, model=model) == pytest.approx(
        stats.poisson.logpmf([3, 0], [4, 3]).sum()
    )


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"y": [1, -1], "group": [0, 0]}, "'y' has -1.0 in row 1.*cannot be negative"),
        ({"y": [1.5, 1], "group": [0, 0]}, "'y' has 1.5 in row 0.*whole numbers"),
        ({"y": [1, 1], "group": [0]}, "'group' has 1 rows, but 'y' has 2"),
        ({"y": [1, 1], "group": [0, None]}, "'group' has nan in row 1.*covariate cannot have gaps"),
    ],
)
def test_bad_counts_and_covariates(data, message):
    with pytest.raises(ValueError, match=message):
        counts_model(data)


def test_later_changes_to_the_data_do_not_reach_the_model():
    y = ar_data()
    model, expected = ar_model(y), ar_exact(y).llf
    y[:] = 0
    assert ssm.loglik(AR_PARAMS, model=model) == pytest.approx(expected)


def test_series_of_different_lengths_and_an_ordinary_observation():
    short, long = ar_data(20, 1), ar_data(50, 2)
    with pm.Model() as model:
        functions = ar_functions()
        ssm.StateSpace("short", *functions, data=short)
        ssm.StateSpace("long", *functions, data=long)
        pm.Normal("survey", model["phi"], 0.2, observed=[0.5, 0.6])
    expected = (
        ar_exact(short).llf + ar_exact(long).llf + stats.norm.logpdf([0.5, 0.6], 0.7, 0.2).sum()
    )
    assert ssm.loglik(AR_PARAMS, model=model) == pytest.approx(expected)


def walk_in_time(data, **options):
    with pm.Model():
        transition = lambda x, dt: pm.Normal("x", x, pm.math.sqrt(dt))  # noqa: E731
        ssm.StateSpace(
            "s", lambda: {"x": 0}, transition, lambda x: pm.Normal("y", x), data=data, **options
        )
        return ssm.loglik({})


@pytest.mark.parametrize(
    ("index", "options"),
    [
        (pd.Index([1, 2, 4, 5]), {"t0": -1}),
        (pd.Index([1, 2, 4, 5]), {"t0": -1, "dt": 0.3}),
        (
            days := pd.to_datetime(["2024-03-29", "2024-03-30", "2024-04-01", "2024-04-02"]),
            {"t0": "2024-03-27"},
        ),
        (days.tz_localize("Europe/Oslo"), {"t0": "2024-03-27", "dt": pd.Timedelta(hours=12)}),
        (days.astype(str), {"t0": "2024-03-27"}),
        (pd.PeriodIndex(["2024-01", "2024-02", "2024-04", "2024-05"], freq="M"), {"t0": "2023-11"}),
    ],
)
def test_the_length_of_a_step_on_each_kind_of_index(index, options):
    exact = kalman(WHOLE, A=1, Q=np.reshape([2, 1, 2, 1], (4, 1, 1)), H=1, R=1, m0=0, P0=0).llf
    assert walk_in_time(frame(WHOLE, index=index), **options) == pytest.approx(exact)


@pytest.mark.parametrize(
    ("index", "options", "message"),
    [
        ([1, 2, 3, 4], {"t0": 2}, "t0=2 is after the first row"),
        ([1, 2, 3, 4], {"dt": 0}, "dt must be a positive"),
        ([1, 2, 3, 4], {"dt": 1e-9}, r"[34],\d\d\d,\d\d\d,\d\d\d sub-steps"),
        (DATES, {"t0": 0}, "t0=0 is not a time like"),
        (list("abcd"), {}, "do not say how far apart"),
        (["01/01/2024", "01/02/2024", "01/03/2024", "01/04/2024"], {}, "do not say how far apart"),
    ],
)
def test_bad_times(index, options, message):
    with pytest.raises(ValueError, match=message):
        walk_in_time(frame(WHOLE, index=index), **options)


def test_a_column_named_dt_is_not_silently_passed_over():
    with pytest.raises(ValueError, match="'dt' could mean the column"):
        walk_in_time(frame(WHOLE, dt=[1, 2, 1, 1]))


def test_a_number_for_dt_on_weekly_dates_is_read_as_days_with_a_warning():
    with pytest.warns(ssm.SSMWarning, match="read as days"):
        walk_in_time(frame(WHOLE, index=pd.date_range("2024", periods=4, freq="W")), dt=1 / 7)


def elapsed_since_the_last_row(data, **options):
    with pm.Model():
        functions = (lambda: {"H": 0}, lambda H, dt: {"H": H + dt}, lambda H: pm.Normal("y", H))
        ssm.StateSpace("s", *functions, data=data, dt=0.5, accumulators="H", **options)
        return ssm.simulate({})["H"].values.ravel().tolist()


def test_what_an_accumulator_covers():
    assert elapsed_since_the_last_row(pd.Series([1, 1, 1], [1, 2, 4])) == [1, 1, 2]
    assert elapsed_since_the_last_row(pd.Series([1, 1, None, 1], [1, 2, 3, 4])) == [1, 1, 1, 1]
    assert elapsed_since_the_last_row(pd.Series([None, 1, 1], [0, 1, 2]), t0=-52) == [52, 1, 1]
    with pytest.warns(ssm.SSMWarning, match="first interval.* is 53 long"):
        assert elapsed_since_the_last_row(pd.Series([1, 1, 1], [1, 2, 4]), t0=-52) == [53, 1, 2]


@settings(max_examples=50)
@given(
    st.lists(st.integers(1, 500), min_size=1, max_size=5),
    st.integers(1, 60),
    st.sampled_from([0.1, 1 / 7, 1 / 365.25, 3.0]),
)
def test_a_gap_has_the_fewest_sub_steps(gaps, per_step, unit):
    axis = read_time_axis(pd.Index(np.cumsum(gaps) * unit))
    stepping = read_stepping(axis, np.zeros(len(gaps), int), per_step * unit)
    timeline = stepping.timeline(axis.index, 0, axis.times)
    assert timeline.counts.tolist() == [-(-gap // per_step) for gap in gaps]
    np.testing.assert_allclose(timeline.counts * timeline.lengths, np.array(gaps) * unit)
