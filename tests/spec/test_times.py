"""Which part of a table is the time, and how far apart its rows are."""

import datetime
import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow
import pytest
import xarray as xr
from oracles import QUIET
from spec.clock_models import Y, ahead, brownian, exact, loglik, stepwise, trending

import ssm_gpo as ssm

OFFSETS = np.array([0, 2, 3, 7, 8, 15])
GAPS = [2, 2, 1, 4, 1, 7]
VISITS = pd.Timestamp("2023-01-20") + pd.to_timedelta(OFFSETS, "D")
FRAME = pd.DataFrame({"seen on": VISITS, "y": Y})
UNEVEN = pytest.approx(exact(GAPS))
EVEN = pytest.approx(exact(1))


def through_csv(table, **options):
    return pd.read_csv(io.StringIO(table.to_csv()), index_col=0, **options)


def panel(times, name="date"):
    return pd.concat([pd.DataFrame({"plot": k, name: times, "y": Y}) for k in "pq"])


NAMED = {
    "column": lambda: FRAME,
    "in any order": lambda: FRAME.iloc[[3, 0, 5, 1, 4, 2]],
    "over an index": lambda: FRAME.set_axis(pd.Index([5, 4, 3, 2, 1, 0], name="id")),
    "index": lambda: FRAME.set_index("seen on"),
    "level": lambda: FRAME.assign(k=1).set_index(["k", "seen on"]),
    "another spelling": lambda: FRAME.rename(columns={"seen on": "Seen On "}),
    "text": lambda: through_csv(FRAME),
    "blank rows": lambda: FRAME.reindex(range(8)),
    "dict": lambda: FRAME.to_dict("list"),
    "records": lambda: FRAME.to_dict("records"),
    "polars": lambda: pl.from_pandas(FRAME),
    "lazy polars": lambda: pl.from_pandas(FRAME).lazy(),
    "polars dates": lambda: pl.DataFrame({"seen on": list(VISITS.date), "y": Y}),
    "Arrow": lambda: pyarrow.table(FRAME.to_dict("list")),
    "Arrow batch": lambda: pyarrow.record_batch(FRAME.to_dict("list")),
    "Arrow types": lambda: FRAME.convert_dtypes(dtype_backend="pyarrow"),
    "xarray variable": lambda: FRAME.to_xarray(),
    "xarray coordinate": lambda: xr.DataArray(Y, {"seen on": ("row", VISITS)}, "row"),
}


@pytest.mark.parametrize("name", NAMED)
def test_a_named_time(name):
    assert loglik(brownian(NAMED[name](), time="seen on")) == UNEVEN


SPANS = pd.to_timedelta(OFFSETS, "D")
KINDS = {
    "durations": SPANS,
    "Arrow durations": SPANS.astype("duration[ns][pyarrow]"),
    "Python durations": pd.Index(SPANS.to_pytimedelta(), dtype=object),
    "durations as text": SPANS.astype(str),
    "Arrow dates": pd.Index(VISITS.date, dtype="date32[pyarrow]"),
    "Arrow times in a zone": VISITS.tz_localize("Asia/Tokyo").astype(
        pd.ArrowDtype(pyarrow.timestamp("us", "Asia/Tokyo"))
    ),
    "categories": pd.CategoricalIndex(VISITS),
    "periods as objects": VISITS.to_period("D").astype(object),
    "seconds": VISITS.as_unit("s"),
    "the year 1492": pd.Index([datetime.date(1492, 10, 12 + k) for k in OFFSETS]),
    "the year 1492 as text": pd.Index([f"1492-10-{12 + k}" for k in OFFSETS]),
    "the year 1492 in words": pd.Index([f"{12 + k} October 1492" for k in OFFSETS]),
    "months by name": VISITS.strftime("%d-%b-%y"),
    "as SAS writes them": VISITS.strftime("%d%b%Y").str.upper(),
    "a twelve-hour clock": VISITS.strftime("%m/%d/%Y 03:30 PM"),
    "a short year over 1968 and 1969": pd.Index(
        ["12/25/68", "12/27/68", "12/28/68", "1/1/69", "1/2/69", "1/9/69"]
    ),
    "no leap day": xr.date_range("2000-02-25", periods=16, calendar="noleap")[OFFSETS],
    "360 days": xr.date_range("2001-02-25", periods=16, calendar="360_day")[OFFSETS],
}


@pytest.mark.parametrize("name", KINDS)
def test_each_kind_of_time_has_its_gaps(name):
    model = brownian(pd.Series(Y, KINDS[name]))
    assert loglik(model) == UNEVEN
    assert len(ssm.simulate({"s": 1}, model=model)["time"]) == len(Y)


@pytest.mark.parametrize("unit", ["ns", "s"])
def test_centuries(unit):
    years = np.arange(1690, 2191, 100)
    dates = pd.DatetimeIndex([f"{year}-01-01" for year in years]).as_unit(unit)
    gaps = np.diff([datetime.date(year, 1, 1).toordinal() for year in years])
    model = brownian(pd.Series(Y, dates))
    assert loglik(model) == pytest.approx(exact([gaps[0], *gaps]))
    assert ahead(model)["time"].dt.year.values.tolist() == [2290, 2390, 2490]


def test_periods_before_nanoseconds_reach():
    model = brownian(pd.Series(Y, pd.period_range("1200", periods=6, freq="Y")))
    assert loglik(model) == EVEN
    assert ahead(model)["time"].dt.year.values.tolist() == [1206, 1207, 1208]


@pytest.mark.parametrize(
    "left",
    [
        lambda table: table,
        lambda table: table.reset_index(drop=True).sample(frac=1, random_state=1),
        lambda table: table.set_axis(np.tile([0, 1, 3, 4, 5, 6], 2)),
        lambda table: table.set_axis([1, 2, 3, 5, 8, 9, 20, 21, 22, 30, 31, 32]),
        lambda table: table.set_axis(np.tile([0, 1, 3, 4, 5, 6], 2)).to_xarray(),
    ],
)
def test_in_a_panel_a_column_beats_row_numbers(left):
    assert loglik(brownian(left(panel(VISITS)), by="plot")) == pytest.approx(2 * exact(GAPS))


def test_one_unit_that_was_picked_from_a_panel():
    table = panel(VISITS).reset_index(drop=True).query("plot == 'q'")
    assert loglik(brownian(table, by="plot")) == UNEVEN


def test_a_series_that_was_concatenated_takes_its_column():
    table = FRAME.rename(columns={"seen on": "date"}).set_axis([0, 1, 2, 0, 1, 2])
    assert loglik(brownian(table)) == UNEVEN


WEEKS = pd.date_range("2023-01-01", periods=6, freq="W")
YEARS = np.tile(np.arange(2001, 2007), 2)
DOUBTFUL = {
    "uneven dates": (lambda: FRAME, {}, "column 'seen on' could be", 1),
    "as text": (lambda: through_csv(FRAME), {}, "time='seen on'", 1),
    "with a blank first cell": (
        lambda: FRAME.astype({"seen on": str}).mask(VISITS[0] == FRAME),
        {},
        "time='seen on'",
        1,
    ),
    "with a unit in the name": (lambda: {"Time (h)": OFFSETS, "y": Y}, {}, "column 'Time", 1),
    "as labels": (
        lambda: {"date": [f"2020M{k + 1}" for k in OFFSETS], "y": Y},
        {},
        "time='date'",
        1,
    ),
    "in polars": (lambda: pl.from_pandas(FRAME), {}, "time='seen on'", 1),
    "weeks": (lambda: pd.DataFrame({"date": WEEKS, "y": Y}), {}, "time='date'", 1),
    "numbers": (lambda: {"Days": OFFSETS, "y": Y}, {}, "time='Days'", 1),
    "beside a named index": (lambda: FRAME.rename_axis("id"), {}, "time='seen on'", 1),
    "beside other dates": (lambda: FRAME.set_axis(WEEKS), {}, "time='seen on'", 7),
    "in a panel": (lambda: panel(VISITS, "visit"), {"by": "plot"}, "time='visit'", 1),
    "beside years": (lambda: panel(VISITS).set_axis(YEARS), {"by": "plot"}, "time='date'", 1),
    "times that no units share": (
        lambda: panel(0).drop(columns="date").set_axis([*OFFSETS, *OFFSETS + 100]),
        {"by": "plot"},
        "the index could be the time.*rename_axis",
        1,
    ),
    "sparse numbers that units share": (
        lambda: panel(WEEKS).set_axis(np.tile(10 * OFFSETS, 2)),
        {"by": "plot"},
        "from column 'date', but the index",
        7,
    ),
}


@pytest.mark.parametrize("name", DOUBTFUL)
def test_another_plausible_time_is_pointed_out(name):
    make, options, words, gap = DOUBTFUL[name]
    with pytest.warns(ssm.SSMWarning, match=words):
        model = brownian(make(), **options)
    assert loglik(model) == pytest.approx((2 if options else 1) * exact(gap))


def test_nothing_is_said_where_the_result_would_be_the_same():
    days = pd.date_range("2023-01-01", periods=6)
    months = pd.date_range("2023-01-01", periods=6, freq="MS")
    assert loglik(stepwise(FRAME)) == EVEN
    assert loglik(brownian(pd.DataFrame({"date": days, "year": 2023, "y": Y}))) == EVEN
    assert loglik(brownian(pd.DataFrame({"date": months, "y": Y}, months.to_period()))) == EVEN
    assert loglik(brownian(FRAME.rename_axis("row"), time="row")) == EVEN


def test_a_filtered_file_that_runs_newest_first():
    table = pd.DataFrame({"date": VISITS[::-1], "y": Y}, [0, 1, 2, 4, 5, 7])
    with pytest.warns(ssm.SSMWarning, match="'date' is not in increasing order"):
        stepwise(table)


@pytest.mark.parametrize(
    "times", [VISITS.strftime("%Y%m%d"), 202310 + np.array([0, 1, 2, 91, 92, 93])]
)
def test_dates_that_were_read_as_integers(times):
    with pytest.warns(ssm.SSMWarning, match="look like dates"):
        brownian(pd.Series(Y, times.astype(int)))


def test_dates_that_read_two_ways():
    quarters = pd.date_range("2022-07", periods=6, freq="QS").strftime("%d/%m/%Y")
    as_text = panel(quarters).sort_values(["plot", "date"])
    assert loglik(stepwise(as_text, by="plot")) == pytest.approx(2 * exact(1))

    dates = ["10/01/2023", "11/01/2023", "12/01/2023", "01/02/2023", "02/02/2023", "03/02/2023"]
    with pytest.warns(ssm.SSMWarning, match="taken as 10 January 2023"):
        assert loglik(brownian(pd.Series(Y, dates))) == pytest.approx(exact([1, 1, 1, 20, 1, 1]))
    with pytest.raises(ValueError, match="the order of the rows depends on it"):
        stepwise(panel(dates).iloc[::-1], by="plot")
    with pytest.warns(ssm.SSMWarning, match="'01/02/2023' is read with its month first"):
        brownian(pd.Series(Y, VISITS), t0="01/02/2023")


@pytest.mark.parametrize(
    "labels",
    [
        [f"week {k}" for k in range(7, 13)],
        ["Jan", "Feb", "Mar", "Apr", "May", "Jun"],
        ["Q3 2020", "Q4 2020", "Q1 2021", "Q2 2021", "Q3 2021", "Q4 2021"],
    ],
)
def test_labels_out_of_order(labels):
    table = panel(labels, "time")
    assert loglik(stepwise(table, by="plot")) == pytest.approx(2 * exact(1))
    for other in (table.sort_values("time"), table.iloc[[1, 0, *range(2, 12)]]):
        with pytest.warns(ssm.SSMWarning, match="do not seem to be in the order of time"):
            stepwise(other, by="plot")
    ordered = table.astype({"time": pd.CategoricalDtype(labels, ordered=True)}).iloc[::-1]
    assert loglik(stepwise(ordered, by="plot")) == pytest.approx(2 * exact(1))
    assert loglik(stepwise(ordered[:6], time="time")) == EVEN
    for rows in ([5, 4, 3, 2, 1, 0], [0, 2, 1, 3, 4, 5]):
        with pytest.warns(ssm.SSMWarning, match="do not seem to be in the order of time"):
            stepwise(table.iloc[rows], time="time")


def test_labels_that_run_over_the_end_of_a_year():
    assert (
        loglik(stepwise({"m": ["Oct", "Nov", "Dec", "Jan", "Feb", "Mar"], "y": Y}, time="m"))
        == EVEN
    )
    for first in (1996, 2001):
        seasons = pd.Series(Y, [f"{k}-{(k + 1) % 100:02}" for k in range(first, first + 6)])
        assert loglik(stepwise(seasons)) == EVEN
        with pytest.raises(ValueError, match="do not say how far apart"):
            brownian(seasons)


def test_an_index_of_names_against_a_column_of_times():
    table = panel(OFFSETS, "time").iloc[::-1].set_axis(list("qwertyuiopas"))
    with pytest.warns(ssm.SSMWarning, match="column 'time' is not in increasing order"):
        stepwise(table, by="plot")


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (FRAME, {"time": "seen_on"}, "neither a column.*Did you mean 'seen on'"),
        (FRAME.iloc[[0, 1, 2, 1]], {"time": "seen on"}, "2023-01-22 00:00:00 is repeated in row 3"),
        (FRAME, {"time": "seen on", "dt": pd.offsets.MonthEnd()}, "not a fixed length.*to_period"),
        (panel(OFFSETS), {"by": "plot", "dt": 2e-7}, r"1[67]\d,\d{3},\d{3} sub-steps in all"),
    ],
)
def test_refusals(data, options, words):
    with pytest.raises(ValueError, match=words):
        brownian(data, **options)


LONG = np.resize(Y, 60)
ROWS = np.arange(60)
ROUNDED = {
    "Julian hours": (2_451_545 + ROWS / 24, 1 / 24),
    "seconds since 1970": (1.6e9 + ROWS / 50, 0.02),
    "single precision": (np.float32(300 + ROWS * 0.7), 0.7),
    "single precision for dt too": (np.float32(ROWS * 0.7), np.float32(0.7)),
    "single precision, widened": (np.float32(300 + ROWS * 0.7).astype(float), 0.7),
    "single precision, as text": (np.float32(300 + ROWS / 3).astype(str), 1 / 3),
    "months to three decimals": (np.round(1950 + ROWS / 12, 3), 1 / 12),
    "six significant digits": ([float(f"{(k + 1) / 3:.6g}") for k in ROWS], 1 / 3),
    "dates from floats": (pd.to_datetime(1.6e9 + ROWS / 10, unit="s"), "100ms"),
    "dates cut to seconds": (
        pd.date_range("2020", periods=60, freq=pd.Timedelta(days=1) / 7).floor("s"),
        pd.Timedelta(days=1) / 7,
    ),
}


@pytest.mark.parametrize("name", ROUNDED)
def test_a_step_as_long_as_the_gap_is_taken_once(name):
    times, dt = ROUNDED[name]
    model = stepwise(pd.Series(LONG, times), dt=dt)
    assert loglik(model) == pytest.approx(exact(1, LONG))


@pytest.mark.parametrize("name", [name for name in ROUNDED if "dates" not in name])
def test_and_once_in_a_forecast(name):
    times, dt = ROUNDED[name]
    once, cut = (stepwise(pd.Series(LONG, times), dt=x) for x in (None, dt))
    np.testing.assert_allclose(ahead(cut, 30)["x"], ahead(once, 30)["x"])


def test_a_gap_that_is_truly_longer_takes_two_steps():
    times = 2_451_545 + np.array([0, 1, 2.01, 3.01, 4.01, 5.01])
    assert loglik(stepwise(pd.Series(Y, times), dt=1)) == pytest.approx(exact([1, 1, 2, 1, 1, 1]))


def test_a_start_that_is_the_first_row_but_for_rounding():
    for t0, times in ((0.1, np.float32(0.1 + np.arange(6))), (0.1 + 0.2, 0.3 + np.arange(6))):
        model = stepwise(pd.Series(Y, times), t0=t0)
        assert loglik(model) == pytest.approx(exact([0, 1, 1, 1, 1, 1]))


@pytest.mark.parametrize("dt", [pd.offsets.Day(), pd.offsets.Hour(24), pd.DateOffset(days=1), "D"])
def test_an_offset_for_dt(dt):
    assert loglik(stepwise(pd.Series(Y, VISITS), dt=dt)) == UNEVEN


AUTUMN = pd.Series(Y, pd.date_range("2021-11-04 06:00", periods=6, tz="America/Chicago"), name="y")
ZONED = {
    "as it is": lambda: AUTUMN,
    "through a file": lambda: through_csv(AUTUMN),
    "in UTC": lambda: AUTUMN.tz_convert("UTC"),
    "in a zone that changes on another day": lambda: AUTUMN.tz_convert("Europe/Paris"),
    "as objects": lambda: AUTUMN.set_axis([pd.Timestamp(str(x)) for x in AUTUMN.index]),
    "through Arrow": lambda: pyarrow.Table.from_pandas(AUTUMN.to_frame()),
}


@pytest.mark.parametrize("name", ZONED)
def test_a_day_stays_a_day(name):
    assert loglik(stepwise(ZONED[name](), dt="1D")) == EVEN
    assert loglik(brownian(ZONED[name]())) == pytest.approx(exact(1), abs=1e-12)


def test_a_file_keeps_the_local_dates():
    times = ahead(stepwise(through_csv(AUTUMN)))["time"].values
    assert list(times) == list(pd.date_range("2021-11-10 06:00", periods=3))


def test_a_day_stays_a_day_in_each_unit():
    times = AUTUMN.index.append(AUTUMN.index + pd.Timedelta(hours=5))
    far = [*map(str, AUTUMN.index), *map(str, pd.date_range("2021-10-29", periods=6, tz="CET"))]
    for dates in (times, times.astype(str), times.tz_convert("UTC"), far):
        table = pd.DataFrame({"plot": np.repeat(["p", "q"], 6), "date": dates, "y": [*Y, *Y]})
        assert loglik(stepwise(table, by="plot", dt="1D")) == pytest.approx(2 * exact(1))


def test_hours_stay_hours():
    hours = pd.Series(Y, pd.date_range("2021-11-06 23:00", periods=6, freq="h", tz=AUTUMN.index.tz))
    for data in (hours, through_csv(hours.rename("y"))):
        assert loglik(brownian(data)) == pytest.approx(exact(1 / 24))


def test_days_that_lost_their_zone_are_pointed_out():
    with pytest.warns(ssm.SSMWarning, match="moves by an hour when the clocks change"):
        brownian(AUTUMN.tz_convert(None))
    zones = AUTUMN.index, pd.date_range("2021-10-29", periods=6, tz="CET")
    table = panel(0).assign(date=zones[0].tz_convert("UTC").append(zones[1].tz_convert("UTC")))
    with pytest.warns(ssm.SSMWarning, match="give each row its local time"):
        brownian(table, by="plot")


RISING = pd.Series(0.2 * np.arange(40) + np.resize(Y, 40), pd.date_range("2021", periods=40))


@pytest.fixture(scope="module")
def early_fit():
    return ssm.fit(model=trending(RISING[:30]), draws=20, **QUIET)


def test_a_fit_on_a_clock_with_another_origin(early_fit, tmp_path):
    early_fit.to_netcdf(tmp_path / "fit.nc")
    stored = xr.load_dataset(tmp_path / "fit.nc", group="mle")
    later = trending(RISING[30:])
    for params in (early_fit, early_fit["mle"], stored):
        with pytest.warns(
            ssm.SSMWarning, match="from 2021-01-01, and 'm' counts it from 2021-01-31"
        ):
            ssm.loglik(params, model=later)
    with pytest.warns(ssm.SSMWarning, match="ssm.with_data"):
        ahead(later, params=early_fit)
    with pytest.warns(ssm.SSMWarning, match="time in days, and 'm' has it in periods of 'M'"):
        ssm.loglik(early_fit, model=brownian(RISING.resample("ME").last().to_period()))
    assert np.isfinite(ssm.loglik(early_fit, model=trending(RISING)))
    assert np.isfinite(ssm.loglik(early_fit, model=brownian(RISING[30:])))


def test_estimates_on_two_clocks_are_not_compared_in_silence(early_fit):
    later = ssm.fit(model=trending(RISING[10:]), draws=2, **QUIET)
    with pytest.warns(
        ssm.SSMWarning, match="'a' counts t from 2021-01-01, and 'b' from 2021-01-11"
    ):
        ssm.compare({"a": early_fit, "b": later})


def test_a_trace_with_no_record_goes_by_its_first_row(early_fit, tmp_path):
    early_fit.to_netcdf(tmp_path / "fit.nc")
    with xr.open_datatree(tmp_path / "fit.nc") as tree:
        old = tree.load()
    for group in old.subtree:
        group.attrs.pop("time_origin", None)
    assert np.isfinite(ssm.loglik(old, model=trending(RISING)))
    with pytest.warns(ssm.SSMWarning, match="began at 2021-01-01"):
        ssm.loglik(old, model=trending(RISING[30:]))


def test_rows_with_no_times_that_may_be_later_ones():
    fit = ssm.fit(model=trending(RISING.values[:30]), draws=2, **QUIET)
    assert np.isfinite(ssm.loglik(fit, model=trending(RISING.values)))
    with pytest.warns(ssm.SSMWarning, match="counts the rows of 'm' from 0"):
        ssm.loglik(fit, model=trending(RISING.values[30:]))


def test_a_bootstrap_from_a_fit_of_other_data(early_fit):
    with pytest.raises(ValueError, match="fitted to other parameters or other data"):
        ssm.bootstrap(early_fit, model=trending(RISING[:30] + 1), draws=2, **QUIET)
    weekly = RISING[:30].set_axis(pd.date_range("2021", periods=30, freq="7D"))
    with pytest.warns(ssm.SSMWarning, match="other values of 'time'"):
        ssm.bootstrap(early_fit, model=trending(weekly), draws=2, **QUIET)
