"""The times that follow an index, for a forecast that is not given any."""

import datetime
from typing import NamedTuple

import numpy as np
import pandas as pd

from ssm_gpo._types import Array
from ssm_gpo.spec.time.calendars import Match, best_match, most_common
from ssm_gpo.spec.time.clocks import Clock, DateClock
from ssm_gpo.spec.time.parsing import is_cftime, is_labels, packed_layout, period_starts
from ssm_gpo.spec.time.zones import DAY, local

# A calendar is the data's if it has at most so many empty dates for each row, and lacks at most
# this share of the rows, as when holidays move some.
_MOST_EMPTY, _MOST_OUTSIDE = 1.0, 0.1
# One that lacks more than this share is no guide at all.
_USELESS = 0.5
# Gaps between numbers that differ by a smaller share are the same, as are months in decimal years.
_SAME_GAP = 0.12
_LONGEST_MONTH = 31 * DAY
# A calendar is not carried over more of its dates than this, which would take long.
_MOST_BETWEEN = 100_000


class Following(NamedTuple):
    """`labels` are for results. `is_sure` unless the past times follow no pattern.

    `times` are for the clock. They differ only where a change of the clocks skips an hour.
    """

    labels: pd.Index
    times: pd.Index
    is_sure: bool


def following_times(past: pd.Index, periods: int, clock: Clock) -> Following:
    if isinstance(past, pd.DatetimeIndex):
        return _dates(past, periods, clock.wall if isinstance(clock, DateClock) else None)
    ahead, is_sure = np.arange(1, periods + 1), True
    if is_labels(past):
        index = pd.Index([f"{past[-1]}+{step}" for step in ahead])
    elif isinstance(past, pd.PeriodIndex):
        index, is_sure = _periods(past, periods)
    elif is_cftime(past[0]):
        index, is_sure = _cftime_dates(past, periods)
    elif len(past) == 1:
        _refuse_if(isinstance(past, pd.TimedeltaIndex))
        index = pd.Index(past[-1] + ahead)
    else:
        values = past.to_numpy(float if past.dtype.kind == "f" else None)
        gap, is_sure = _usual_gap(np.diff(values))
        index = pd.Index(values[-1] + ahead * gap)
        # No thirteenth month follows 202312.
        is_sure &= not packed_layout(past) or bool(packed_layout(index))
    return Following(index, index, is_sure)


def on_calendar_of(first: pd.Index, past: pd.Index, periods: int, clock: Clock) -> Following | None:
    """After `past`, if those are later dates in the calendar that the dates `first` follow."""
    if (
        not isinstance(first, pd.DatetimeIndex | pd.PeriodIndex)
        or first.dtype.kind != past.dtype.kind
    ):
        return None
    own, later = clock.positions(first), clock.positions(past)
    if own is None or later is None or later[-1] <= own[-1]:
        return None
    # As many as the shortest gap would put before the last row.
    count = np.ceil((later[-1] - own[-1]) / np.diff(own).min())
    if count > _MOST_BETWEEN:
        return None
    found = following_times(first, int(count) + periods + 1, clock)
    ahead = clock.positions(found.times)
    assert ahead is not None
    if not found.is_sure or not np.isin(later[later > own[-1]], ahead).all():
        return None
    chosen = slice(start := int(ahead.searchsorted(later[-1], "right")), start + periods)
    return Following(found.labels[chosen], found.times[chosen], is_sure=True)


def _usual_gap(gaps: Array) -> tuple[Array, bool]:
    """The most common gap, and whether the others are mostly its multiples."""
    sizes = np.sort(gaps).astype(float)
    n_alike = sizes.searchsorted(sizes * (1 + _SAME_GAP)) - np.arange(len(sizes))
    alike = np.sort(gaps)[n_alike.argmax() :][: n_alike.max()]
    # Floats are rounded, and their mean has less of that error than any one.
    is_rounded = gaps.dtype.kind == "f" and np.ptp(alike) > 0
    gap = alike.mean() if is_rounded else most_common(alike)
    multiples = np.maximum(np.round(gaps / gap), 1)
    n_outside = np.sum(np.abs(gaps / gap - multiples) > _SAME_GAP)
    return gap, _is_pattern(len(gaps) + 1, np.sum(multiples - 1), n_outside)


def _is_pattern(n_rows: int, n_empty: int, n_outside: int) -> bool:
    return bool(n_empty <= _MOST_EMPTY * n_rows and n_outside <= _MOST_OUTSIDE * n_rows)


def _dates(past: pd.DatetimeIndex, periods: int, wall: datetime.tzinfo | None) -> Following:
    shown = local(past, wall)
    if past.tz is None:
        index, is_sure = _plain_dates(past, periods)
        return Following(index, index, is_sure)
    if wall is None and not _keeps_local_hours(past, periods):
        index, is_sure = _plain_dates(local(past, datetime.UTC), periods)
        index = index.tz_localize("UTC").tz_convert(past.tz)
        return Following(index, index, is_sure)
    index, is_sure = _plain_dates(shown, periods, past.freq if wall else None)
    is_summer = np.ones(periods, bool)
    zoned = index.tz_localize(wall or past.tz, ambiguous=is_summer, nonexistent="shift_forward")
    labels = zoned.tz_convert(past.tz)
    return Following(labels, index if wall == past.tz else labels, is_sure)


def _keeps_local_hours(past: pd.DatetimeIndex, periods: int) -> bool:
    """Opening hours do. Rows that are an even number of hours apart do not."""
    shown = local(past)
    if not shown.is_unique or not shown.is_monotonic_increasing:
        return False
    here, absolute = (_match(x, periods) for x in (shown, local(past, datetime.UTC)))
    if here is None or absolute is None:
        return absolute is None
    return here.cost < absolute.cost or (here.cost == absolute.cost and not here.is_even)


def _plain_dates(
    past: pd.DatetimeIndex, periods: int, frequency: object = None
) -> tuple[pd.DatetimeIndex, bool]:
    """After dates with no zone."""
    frequency = frequency or past.freq
    _refuse_if(len(past) == 1 and not frequency)
    past = _with_room(past)
    if frequency:
        return pd.date_range(past[-1], periods=periods + 1, freq=frequency, unit=past.unit)[
            1:
        ], True
    match = _match(past, periods)
    if match is None or match.n_outside > _USELESS * len(past):
        is_sure = False
    elif (is_sure := _is_pattern(len(past), match.n_empty, match.n_outside)) or match.n_outside:
        following = pd.DatetimeIndex(match.following)
        return following, is_sure and not _leaves_the_season(past, following, match)
    gap = most_common(np.diff(past.values))
    return pd.DatetimeIndex(past.values[-1] + gap * np.arange(1, periods + 1)), is_sure


def _leaves_the_season(past: pd.DatetimeIndex, following: pd.DatetimeIndex, match: Match) -> bool:
    """Whether the next dates are in a month that the data have passed over in two years or more."""
    passed = pd.period_range(past[0], past[-1], freq="M").month
    unseen = set(following.month) - set(past.month)
    return match.n_empty > 0 and any(np.sum(passed == month) > 1 for month in unseen)


def _match(past: pd.DatetimeIndex, periods: int) -> Match | None:
    return best_match(_with_room(past).values, periods)


def _with_room(dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Nanoseconds span 292 years at most, and end in 2262."""
    return dates if dates.nanosecond.any() else dates.as_unit("us")


def _periods(past: pd.PeriodIndex, periods: int) -> tuple[pd.PeriodIndex, bool]:
    gap, is_sure = _usual_gap(np.diff(past.asi8) // past.freq.n) if len(past) > 1 else (1, True)
    start, end = period_starts(pd.PeriodIndex([past[0], past[0] + 1]))
    if len(past) > 1 and end - start <= _LONGEST_MONTH and past.freqstr != "B":
        # Days and hours may keep to weekdays or to the ends of months, and months to a season.
        dates, is_sure = _plain_dates(pd.DatetimeIndex(period_starts(past).values), periods)
        return dates.to_period(past.freq), is_sure
    return pd.PeriodIndex([past[-1] + int(gap * k) for k in range(1, periods + 1)]), is_sure


def _cftime_dates(past: pd.Index, periods: int) -> tuple[pd.Index, bool]:
    _refuse_if(len(past) == 1)
    last, months = past[-1], np.array([12 * date.year + date.month - 1 for date in past])
    is_month_end = all(date.day == date.daysinmonth for date in past)
    if np.diff(months).min() > 0 and (is_month_end or len({date.day for date in past}) == 1):
        gap, is_sure = _usual_gap(np.diff(months))
        later = (divmod(int(months[-1] + gap * k), 12) for k in range(1, periods + 1))
        starts = (last.replace(year=year, month=month + 1, day=1) for year, month in later)
        day = np.inf if is_month_end else last.day
        dates = [start.replace(day=min(day, start.daysinmonth)) for start in starts]
    else:
        gaps = np.diff(past.to_numpy()).astype("timedelta64[us]")
        gap, is_sure = _usual_gap(gaps)
        is_sure &= not np.any(gaps % gap)
        dates = [last + (gap * k).item() for k in range(1, periods + 1)]
    return pd.Index(dates, dtype=object), is_sure


def _refuse_if(is_alone: bool) -> None:
    if is_alone:
        raise ValueError("One date gives no frequency. Pass a scenario= indexed by future dates.")
