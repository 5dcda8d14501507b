"""A forecast's times, against pandas' own calendars."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from oracles import examples
from spec.clock_models import Y, ahead, brownian, stepwise

import ssm_gpo as ssm
from ssm_gpo.spec.time.axis import read_time_axis
from ssm_gpo.spec.time.following import following_times

FREQUENCIES = [
    *("D", "3D", "B", "W-WED", "2W-SUN", "h", "15min", "bh", "MS", "ME", "BMS", "BME", "2MS"),
    *("SMS", "SME", "QS", "QE", "BQE", "QS-FEB", "YS", "YE-JUN", "BYE", "WOM-3FRI"),
    pd.DateOffset(months=1),
    pd.offsets.LastWeekOfMonth(weekday=3),
    pd.offsets.CustomBusinessDay(weekmask="Mon Wed Fri"),
    pd.offsets.CustomBusinessDay(weekmask="Sun Mon Tue Wed Thu"),
]


@examples(150)
@given(
    st.sampled_from(FREQUENCIES),
    st.integers(0, 3000),
    st.sets(st.integers(1, 58), max_size=4),
    st.sampled_from([None, "Europe/Berlin", "America/New_York"]),
    st.booleans(),
)
def test_the_calendar_goes_on_whatever_rows_are_missing(frequency, day, missing, zone, as_periods):
    start = pd.Timestamp("2010-01-01") + pd.Timedelta(days=day)
    start = start.replace(day=min(start.day, 28))
    if frequency in ("h", "15min"):
        dates = pd.date_range(start, periods=75, freq=frequency, tz=zone)
    else:
        dates = pd.date_range(start, periods=75, freq=frequency).tz_localize(zone)
    if as_periods and zone is None and frequency not in ("h", "15min", "bh"):
        dates = dates.to_period("D")
    past = dates[[row for row in range(60) if row not in missing]]
    found = following_times(past, 15, read_time_axis(past).clock)
    assert list(found.labels) == list(dates[60:])
    assert found.is_sure


def times_after(index, periods=3, **options):
    return list(ahead(stepwise(pd.Series(0.0, index), **options), periods)["time"].values)


def test_a_holiday_that_moves_the_last_row():
    fridays = pd.date_range("2021-01-01", periods=17, freq="W-FRI")
    assert times_after(fridays[:13].insert(13, pd.Timestamp("2021-04-01"))) == list(fridays[14:])


@pytest.mark.parametrize("start", ["2022-03-12 02:30", "2022-10-15 02:30"])
def test_a_day_stays_a_day_in_a_forecast(start):
    days = pd.date_range(start, periods=14).delete(4)
    plain, zoned = (pd.Series(0.0, x) for x in (days, days.tz_localize("Europe/Oslo")))
    right, found = (ahead(stepwise(x, dt="1D"), 4) for x in (plain, zoned))
    np.testing.assert_array_equal(found["x"].values, right["x"].values)
    assert found["time"].dt.day.values.tolist() == right["time"].dt.day.values.tolist()


@pytest.mark.parametrize("calendar", ["noleap", "360_day"])
@pytest.mark.parametrize("frequency", ["D", "MS", "ME"])
def test_a_climate_models_calendar(calendar, frequency):
    dates = xr.date_range("2004-02-20", periods=10, freq=frequency, calendar=calendar)
    found = times_after(dates[:7].delete(2))
    assert [str(x)[:10] for x in found] == [str(x)[:10] for x in dates[7:]]


@pytest.mark.parametrize("start", [0, pd.Timestamp("2020-01-01")])
def test_times_with_no_pattern_are_asked_for(start):
    gaps = np.array([0, 3, 11, 12, 25, 29])
    index = pd.Index(start + (gaps if start == 0 else pd.to_timedelta(gaps, "D")))
    model = brownian(pd.Series(Y, index))
    with pytest.warns(ssm.SSMWarning, match="follow no calendar.*scenario="):
        ahead(model)
    later = index[-2:] + (index[-1] - index[0])
    assert list(ahead(model, None, scenario=pd.DataFrame(index=later))["time"].values) == list(
        later
    )


def test_a_unit_with_one_row_follows_the_others():
    months = pd.date_range("2020-01", periods=7, freq="MS")
    table = pd.DataFrame({"plot": list("ppppq"), "date": months[[0, 1, 2, 3, 3]], "y": 0.0})
    assert list(ahead(stepwise(table, by="plot"))["date"].values) == list(months[4:])


def test_a_season_or_a_packed_month_is_not_continued_in_silence():
    months = pd.date_range("2015", "2019-10", freq="MS")
    season = months[(months.month > 2) & (months.month < 11)]
    for index in (season, season.to_period("M"), 202301 + np.arange(12)):
        with pytest.warns(ssm.SSMWarning, match="follow no calendar"):
            times_after(index)
    assert times_after(202301 + np.arange(6)) == [202307, 202308, 202309]


def test_dates_alone_as_the_scenario():
    days = pd.date_range("2020", periods=9)
    assert list(
        ahead(brownian(pd.Series(Y, days[:6])), None, scenario=days[7:])["time"].values
    ) == list(days[7:])


def test_an_index_that_knows_its_holidays():
    days = pd.bdate_range("2021-12-06", periods=18, freq="C", holidays=["2021-12-24"])
    assert times_after(days[:12], 6) == list(days[12:])
    assert times_after(days[13:14]) == list(days[14:17])


@pytest.mark.parametrize("frequency", ["B", "ME"])
@pytest.mark.parametrize("rows", [slice(10, 14), slice(23, 24)])
def test_a_few_new_rows_keep_the_first_calendar(frequency, rows):
    dates = pd.date_range("2021-03-01", periods=30, freq=frequency)
    series = pd.Series(0.0, list(dates))
    later = ssm.with_data(series.iloc[rows], model=stepwise(series.iloc[:10]))
    assert list(ahead(later)["time"].values) == list(dates[rows.stop :][:3])


def test_new_rows_of_another_calendar_keep_their_own():
    first = stepwise(pd.Series(0.0, pd.date_range("2020", periods=12, freq="MS")))
    days = pd.date_range("2021", periods=6)
    later = ssm.with_data(pd.Series(0.0, days[:3]), model=first)
    assert list(ahead(later)["time"].values) == list(days[3:])
