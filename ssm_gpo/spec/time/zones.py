"""Time zones, as far as they decide whether a day stays a day when the clocks change."""

import datetime
import functools
import zoneinfo
from collections.abc import Callable

import numpy as np
import pandas as pd

from ssm_gpo._types import Array

DAY = pd.Timedelta(days=1)
# No zone moves its clocks for the summer by more than this.
_LARGEST_CHANGE = pd.Timedelta(hours=1)
# Many zones share their rules. The first that fits is named in results, so the best known go first.
_USUAL_ZONES = ("Europe/London", "Europe/Berlin", "America/New_York", "America/Chicago")


def local(dates: pd.DatetimeIndex, zone: datetime.tzinfo | None = None) -> pd.DatetimeIndex:
    """What a clock on the wall shows: in `zone`, or else in the dates' own."""
    return (dates.tz_convert(zone) if zone and dates.tz else dates).tz_localize(None)


def instants(dates: pd.DatetimeIndex) -> Array:
    """In UTC, if they have a zone."""
    return local(dates, datetime.UTC).to_numpy()


def time_of_day(dates: pd.DatetimeIndex) -> Array:
    return np.asarray(dates.values - dates.values.astype("datetime64[D]"))


def zone_of_whole_days(dates: pd.DatetimeIndex, units: Array) -> datetime.tzinfo | None:
    """A zone in which each unit's rows all have one time of day, or None.

    It is the dates' own if that will do. But they may be held in another, most often UTC.
    """
    order = np.lexsort([dates.asi8, units])
    is_same_unit = np.diff(units[order]) == 0
    if not is_same_unit.any():
        is_same_unit[:] = True

    def shifts(zone: datetime.tzinfo | None) -> Array:
        """How far each gap is from a whole number of days."""
        changes = np.abs(np.diff(time_of_day(local(dates[order], zone))))[is_same_unit]
        return np.minimum(changes, DAY.to_numpy() - changes)

    if not shifts(None).any():
        return dates.tz
    absolute, gaps = shifts(datetime.UTC), np.diff(instants(dates)[order].astype("datetime64[s]"))
    is_daily = np.abs(gaps[is_same_unit]).min() >= (DAY - _LARGEST_CHANGE).as_unit("s").to_numpy()
    if not is_daily or not absolute.any() or absolute.max() > _LARGEST_CHANGE.to_numpy():
        return None
    return _first_zone(lambda zone: not shifts(zone).any())


def with_offsets(in_utc: pd.DatetimeIndex, offsets: pd.TimedeltaIndex) -> pd.DatetimeIndex:
    """Instants in UTC, in a zone that has these offsets. A file keeps the offsets alone."""
    if offsets.nunique() == 1:
        return in_utc.tz_convert(datetime.timezone(offsets[0]))
    shown = local(in_utc) + offsets
    if zone := _first_zone(lambda zone: bool((local(in_utc, zone) == shown).all())):
        return in_utc.tz_convert(zone)
    # Units in several zones. If they keep to local hours, those are their times.
    n_local, n_absolute = (len(np.unique(time_of_day(x))) for x in (shown, local(in_utc)))
    return shown if n_local < n_absolute else in_utc


def _first_zone(fits: Callable[[datetime.tzinfo], bool]) -> datetime.tzinfo | None:
    return next(filter(fits, map(zoneinfo.ZoneInfo, _zone_names())), None)


@functools.cache
def _zone_names() -> list[str]:
    names = (name for name in zoneinfo.available_timezones() if "/" in name)
    return sorted(names, key=lambda name: (name not in _USUAL_ZONES, name))
