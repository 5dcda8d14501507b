"""A clock turns times into the numbers `t`. There is one for each kind of time."""

import datetime
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ssm_gpo._errors import warn
from ssm_gpo._types import Array
from ssm_gpo.spec.time.parsing import is_cftime, is_labels, period_starts, readings
from ssm_gpo.spec.time.zones import DAY, instants, local, zone_of_whole_days

_SECONDS_A_DAY = 86_400


@dataclass(frozen=True)
class Clock:
    """The clock of numbers, which stay as they are."""

    # What the times are, for messages.
    kind: ClassVar[str] = "numbers"
    has_distances: ClassVar[bool] = True

    @property
    def unit(self) -> str | None:
        """Of `t` and `dt`, where the times say it."""
        return None

    @property
    def zero(self) -> list[str]:
        """Names for the time at which `t` is zero. Two clocks that share one have one origin."""
        return ["the time 0"]

    def positions(self, times: pd.Index) -> Array | None:
        """The value of `t` at each time; None if the times are of another kind."""
        return np.asarray(times, dtype=float) if times.dtype.kind in "iuf" else None

    def adopt(self, times: pd.Index) -> pd.Index | None:
        """The times as labels of this clock's rows; None if they are of another kind."""
        return None if self.positions(times) is None else times

    def for_rows(self, times: pd.Index, units: Array) -> "Clock":
        """The clock with the same origin that suits further rows."""
        return self

    def describe(self, position: float) -> str:
        return f"{position:.10g}"

    def locate(self, time: Any) -> float | None:
        """The position of one time that the user wrote; None if it is of another kind."""
        try:
            index = self._index_of(time)
        except (TypeError, ValueError):
            return None
        found = None if index is None else self.positions(index)
        return float(found[0]) if found is not None and np.isfinite(found[0]) else None

    def _index_of(self, time: Any) -> pd.Index | None:
        return pd.Index([float(time)]) if isinstance(time, Real) else None


@dataclass(frozen=True)
class LabelClock(Clock):
    """Labels give the order of the rows and no more."""

    kind: ClassVar[str] = "labels"
    has_distances: ClassVar[bool] = False

    def positions(self, times: pd.Index) -> Array | None:
        return None

    def adopt(self, times: pd.Index) -> pd.Index | None:
        return times


@dataclass(frozen=True)
class DurationClock(Clock):
    kind: ClassVar[str] = "durations"

    @property
    def unit(self) -> str:
        return "days"

    def positions(self, times: pd.Index) -> Array | None:
        return _days(times.values) if isinstance(times, pd.TimedeltaIndex) else None

    def describe(self, position: float) -> str:
        return str(position * DAY)

    def _index_of(self, time: Any) -> pd.Index | None:
        return None if isinstance(time, Real) else pd.TimedeltaIndex([pd.Timedelta(time)])


@dataclass(frozen=True)
class DateClock(Clock):
    """Days since `origin`.

    With a `wall` they are counted on a clock of that zone, so that daily rows stay one day apart
    when the clocks change. Otherwise a day is 24 hours.
    """

    origin: pd.Timestamp
    wall: datetime.tzinfo | None = None
    kind: ClassVar[str] = "dates"

    @property
    def unit(self) -> str:
        return "days"

    @property
    def zero(self) -> list[str]:
        in_utc = [self.origin.tz_convert(datetime.UTC)] if self.origin.tz else []
        return [_shown(x) for x in (self.origin.tz_localize(None), *in_utc)]

    def positions(self, times: pd.Index) -> Array | None:
        """A period stands for its start, and a date with no zone is in ours."""
        dates = period_starts(times) if isinstance(times, pd.PeriodIndex) else times
        if not isinstance(dates, pd.DatetimeIndex):
            return None
        origin = _as_index(self.origin)
        if origin.tz is None or (self.wall and dates.tz is None):
            return _days(local(dates).values, local(origin).values)
        if self.wall:
            return _days(local(dates, self.wall).values, local(origin, self.wall).values)
        if dates.tz is None:
            return self._positions_of_local(dates)
        return _days(instants(dates), instants(origin))

    def _positions_of_local(self, dates: pd.DatetimeIndex) -> Array:
        """A time that a change of the clocks skips lies between its neighbours."""
        is_summer = np.ones(len(dates), bool)
        zoned = dates.tz_localize(self.origin.tz, ambiguous=is_summer, nonexistent="NaT")
        exists, shown = ~zoned.isna(), _days(dates.values)
        known = _days(instants(zoned[exists]), instants(_as_index(self.origin)))
        order, positions = np.argsort(known), np.empty(len(dates))
        positions[exists] = known
        positions[~exists] = np.interp(shown[~exists], shown[exists][order], known[order])
        return positions

    def adopt(self, times: pd.Index) -> pd.Index | None:
        dates = period_starts(times) if isinstance(times, pd.PeriodIndex) else times
        if not isinstance(dates, pd.DatetimeIndex):
            return None
        is_named_zone = self.origin.tz and not isinstance(self.origin.tz, datetime.timezone)
        return dates.tz_convert(self.origin.tz) if dates.tz and is_named_zone else dates

    def for_rows(self, times: pd.Index, units: Array) -> Clock:
        """Dates in UTC, or from a file, show their zone only once the clocks have changed."""
        if self.wall is None or times.tz is None:
            return self
        dates = times.tz_convert(self.wall)
        if not np.ptp(units):
            dates = _as_index(self.origin).tz_convert(self.wall).append(dates)
            units = np.zeros(len(dates), int)
        kept = ~pd.MultiIndex.from_arrays([units, dates]).duplicated()
        return replace(self, wall=zone_of_whole_days(dates[kept], units[kept]) or self.wall)

    def describe(self, position: float) -> str:
        origin = self.origin.tz_localize(None) if self.wall else self.origin
        return _shown(origin.as_unit("s") + np.timedelta64(round(position * _SECONDS_A_DAY), "s"))

    def _index_of(self, time: Any) -> pd.Index | None:
        if isinstance(time, Real):
            return None
        if isinstance(time, pd.Period):
            return pd.PeriodIndex([time])
        _warn_if_ambiguous(time)
        return _as_index(pd.Timestamp(time))


@dataclass(frozen=True)
class PeriodClock(Clock):
    """Periods since `origin`."""

    origin: pd.Period
    kind: ClassVar[str] = "periods"

    @property
    def unit(self) -> str:
        return "days" if self.origin.freqstr == "D" else f"periods of {self.origin.freqstr!r}"

    @property
    def zero(self) -> list[str]:
        return [_shown(period_starts(pd.PeriodIndex([self.origin]))[0])]

    def positions(self, times: pd.Index) -> Array | None:
        """A date, or the start of a period of another length, lies part of the way through one."""
        frequency = self.origin.freq
        if isinstance(times, pd.PeriodIndex) and times.freq == frequency:
            return (times.asi8 - self.origin.ordinal) / frequency.n
        dates = period_starts(times) if isinstance(times, pd.PeriodIndex) else times
        if not isinstance(dates, pd.DatetimeIndex):
            return None
        periods = local(dates).to_period(frequency.base if frequency.n > 1 else frequency)
        starts, ends = (period_starts(x).values for x in (periods, periods + 1))
        share = _days(local(dates).values, starts) / _days(ends, starts)
        return (periods.asi8 - self.origin.ordinal + share) / frequency.n

    def adopt(self, times: pd.Index) -> pd.Index | None:
        if isinstance(times, pd.DatetimeIndex):
            return local(times).to_period(self.origin.freq)
        is_alike = isinstance(times, pd.PeriodIndex) and times.freq == self.origin.freq
        return times if is_alike else None

    def describe(self, position: float) -> str:
        whole = self.origin + int(np.floor(position))
        start, end = period_starts(pd.PeriodIndex([whole, whole + 1]))
        return _shown((start + (end - start) * (position % 1)).round("s"))

    def _index_of(self, time: Any) -> pd.Index | None:
        if isinstance(time, Real):
            return None
        _warn_if_ambiguous(time)
        return pd.PeriodIndex([pd.Period(time, freq=self.origin.freq)])


@dataclass(frozen=True)
class CftimeClock(Clock):
    """Days since `origin`, in its own calendar, which may have no leap day or 360 days."""

    origin: Any
    kind: ClassVar[str] = "cftime dates"

    @property
    def unit(self) -> str:
        return "days"

    @property
    def zero(self) -> list[str]:
        return [_shown(self.origin)]

    def positions(self, times: pd.Index) -> Array | None:
        if (dates := self.adopt(times)) is None:
            return None
        return np.array([(date - self.origin) / datetime.timedelta(days=1) for date in dates])

    def adopt(self, times: pd.Index) -> pd.Index | None:
        """An ordinary date stands for the one with the same name, if our calendar has it."""
        if not isinstance(times, pd.DatetimeIndex):
            is_alike = is_cftime(times[0]) and times[0].calendar == self.origin.calendar
            return times if is_alike else None
        fields = ("year", "month", "day", "hour", "minute", "second", "microsecond")
        try:
            dates = [self.origin.replace(**{k: getattr(x, k) for k in fields}) for x in times]
        except ValueError:
            return None
        return pd.Index(dates, dtype=object, name=times.name)

    def describe(self, position: float) -> str:
        return _shown(self.origin + datetime.timedelta(seconds=round(position * _SECONDS_A_DAY)))

    def _index_of(self, time: Any) -> pd.Index | None:
        if is_cftime(time):
            return pd.Index([time], dtype=object)
        return None if isinstance(time, Real) else _as_index(pd.Timestamp(time))


def clock_of(times: pd.Index, units: Array) -> Clock:
    """For times that have been read, and the unit of each. Dates count from the earliest."""
    if isinstance(times, pd.DatetimeIndex):
        return DateClock(times.min(), zone_of_whole_days(times, units) if times.tz else None)
    if isinstance(times, pd.PeriodIndex):
        return PeriodClock(times.min())
    if isinstance(times, pd.TimedeltaIndex):
        return DurationClock()
    if is_labels(times):
        return LabelClock()
    return CftimeClock(min(times)) if is_cftime(times[0]) else Clock()


def _as_index(date: pd.Timestamp) -> pd.DatetimeIndex:
    """In the date's own unit, where pandas 2 would take nanoseconds."""
    index = pd.DatetimeIndex(np.array([date.to_datetime64()]))
    return index.tz_localize("UTC").tz_convert(date.tz) if date.tz else index


def _days(times: Array, origins: Array | None = None) -> Array:
    """Whole seconds and the rest are subtracted apart, since 293 years of nanoseconds overflow."""
    seconds, nanoseconds = _split(times)
    if origins is not None:
        own_seconds, own_nanoseconds = _split(origins)
        seconds, nanoseconds = seconds - own_seconds, nanoseconds - own_nanoseconds
    return (seconds * 1e9 + nanoseconds) / (_SECONDS_A_DAY * 1e9)


def _split(times: Array) -> tuple[Array, Array]:
    seconds = times.astype(f"{times.dtype.char}8[s]")
    return seconds.view(np.int64), (times - seconds).astype("timedelta64[ns]").view(np.int64)


def _shown(date: Any) -> str:
    return str(date).removesuffix(" 00:00:00")


def _warn_if_ambiguous(time: Any) -> None:
    if isinstance(time, str) and len(readings(pd.Index([time]))) > 1:
        warn(f"The date {time!r} is read with its month first. To be explicit, write it as Y-M-D.")
