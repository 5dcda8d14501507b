"""Times in any container and type, as one of pandas' own kinds of index."""

import contextlib
import datetime
import re
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from ssm_gpo.spec.data.columns import parse_number
from ssm_gpo.spec.time.zones import with_offsets

_OFFSET = re.compile(r"([+-])(\d\d):?(\d\d)?$")
# As pandas writes a duration, such as "3 days" or "0 days 06:00:00".
_DURATION = re.compile(r"-?\d+ days?( \+?[\d:.]+)?")
# Such as "1998/99" or "2001-02", if the second year follows the first.
_SEASON = re.compile(r"\d\d(\d\d)[-/](\d\d)")
# Integers may be dates if they begin with a year in this range.
_YEARS = (1700, 2200)
_DAY_AND_MONTH = (("%m", "%d"), ("%d", "%m"))
_HOURS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
# pandas guesses no layout for many of these: with short years, or with a twelve-hour clock.
_RARE_LAYOUTS = [
    date + hours
    for date in (
        *(x.join((*parts, y)) for x in "/.-" for y in ("%y", "%Y") for parts in _DAY_AND_MONTH),
        *(x.join(("%d", "%b", y)) for x in ("-", " ", "") for y in ("%y", "%Y")),
    )
    for hours in _HOURS
]


def readings(index: pd.Index) -> list[pd.Index]:
    """Every way to read the index as times: none for labels, and two for text such as 01/02/2024.

    Each is an index of numbers, durations, dates, periods or cftime's dates.
    """
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return [index]
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "iuf":
        return [index]
    if getattr(index.dtype, "numpy_dtype", None) == np.float32:
        return [index.astype(np.float32)]
    # A long table repeats its times, and each is read once.
    codes, distinct = pd.factorize(index)
    first_rows = np.unique(codes, return_index=True)[1]
    found = _readings_of_cells(distinct.tolist(), first_rows.tolist())
    return [reading[codes].rename(index.name) for reading in found]


def is_cftime(label: Any) -> bool:
    """Whether this is a date of one of the calendars that climate models use."""
    return type(label).__module__.startswith("cftime")


def is_labels(index: pd.Index) -> bool:
    """Whether an index that has been read gives only the order of the rows, not their distance."""
    is_time = isinstance(index, pd.PeriodIndex) or index.dtype.kind in "iufmM"
    return not is_time and not is_cftime(index[0])


def looks_like_a_date(cell: Any) -> bool:
    if isinstance(cell, str):
        text = cell.strip()
        return parse_number(text) is None and bool(_layouts(text))
    return isinstance(cell, datetime.date | np.datetime64 | pd.Period) or is_cftime(cell)


def packed_layout(times: pd.Index) -> str | None:
    """The layout of integers that are all dates, such as 20240131 or 202401."""
    if times.dtype.kind not in "iu":
        return None
    for layout, scale in (("%Y%m%d", 10_000), ("%Y%m", 100)):
        if _YEARS[0] <= times.min() // scale and times.max() // scale <= _YEARS[1]:
            dates = pd.to_datetime(times.unique().astype(str), format=layout, errors="coerce")
            return None if dates.hasnans else layout
    return None


def period_starts(periods: pd.PeriodIndex) -> pd.DatetimeIndex:
    try:
        return periods.to_timestamp()
    except pd.errors.OutOfBoundsDatetime:
        # pandas 2 counts nanoseconds, which reach from 1677 to 2262 only.
        seconds = periods.asfreq("s", "start").asi8
        return pd.DatetimeIndex(seconds.view("datetime64[s]"), name=periods.name)


def _readings_of_cells(cells: list[Any], rows: Sequence[int]) -> list[pd.Index]:
    """`rows` says where each cell first occurs, for messages."""
    if all(isinstance(cell, datetime.date | np.datetime64) for cell in cells):
        return [_dates(cells)]
    if all(isinstance(cell, datetime.timedelta | np.timedelta64) for cell in cells):
        return [pd.to_timedelta(cells)]
    if all(isinstance(cell, pd.Period) for cell in cells):
        return [pd.PeriodIndex(cells)]
    if all(map(is_cftime, cells)):
        return [pd.Index(cells, dtype=object)]
    numbers = [parse_number(cell) for cell in cells]
    if None not in numbers:
        values = np.array(numbers)
        is_whole = np.isfinite(values).all() and np.all(values == np.round(values))
        return [pd.Index(values.astype(int) if is_whole else values)]
    texts = [str(cell).strip() for cell in cells]
    seasons = list(map(_SEASON.fullmatch, texts))
    if len(texts) > 1 and all(x and (int(x[1]) + 1) % 100 == int(x[2]) for x in seasons):
        return []
    if all(map(_DURATION.fullmatch, texts)):
        return [pd.to_timedelta(texts)]
    dates = _text_as_dates(texts, rows)
    is_number = np.array([number is not None for number in numbers])
    if not dates and is_number.mean() > 0.5:
        odd = int(is_number.argmin())
        _refuse_odd_one(cells[odd], rows[odd], "a number")
    return dates


def _dates(cells: Sequence[Any]) -> pd.DatetimeIndex:
    zones = {getattr(cell, "tzinfo", None) for cell in cells}
    if len(zones) > 1:
        offsets = [pd.Timestamp(cell).utcoffset() or datetime.timedelta() for cell in cells]
        return with_offsets(pd.to_datetime(cells, utc=True), pd.to_timedelta(offsets))
    try:
        return pd.to_datetime(cells)
    except pd.errors.OutOfBoundsDatetime:
        return pd.DatetimeIndex(np.array(cells, dtype="datetime64[us]"))


def _text_as_dates(texts: list[str], rows: Sequence[int]) -> list[pd.Index]:
    layouts = _layouts(texts[0])
    has_offsets = any("%z" in layout for layout in layouts)
    if re.match(r"\d{4}\D", texts[0]):
        layouts.insert(0, "ISO8601")
    attempts = [_parsed(texts, layout, has_offsets) for layout in layouts]
    found: list[pd.Index] = []
    for dates in attempts:
        if not dates.hasnans and not any(dates.equals(other) for other in found):
            found.append(dates)
    nearly = [dates for dates in attempts if dates.notna().mean() > 0.5]
    if nearly and not found:
        odd = int(max(nearly, key=lambda dates: dates.notna().sum()).isna().argmax())
        _refuse_odd_one(texts[odd], rows[odd], "a date in the same form")
    if has_offsets:
        offsets = pd.to_timedelta(list(map(_offset_in_minutes, texts)), unit="min")
        return [with_offsets(instants, offsets) for instants in found]
    return found


def _layouts(text: str) -> list[str]:
    """Month first, and then day first. A date that begins with its year has only the former."""
    if not re.search(r"\d", text):
        return []
    if rare := [layout for layout in _RARE_LAYOUTS if _has_layout(text, layout)]:
        return rare
    orders = [False] if re.match(r"\d{4}\D", text) else [False, True]
    # pandas 2 guesses nothing from a year that is beyond its nanoseconds.
    text = re.sub(r"(?<![\d.:+-])1[0-6]\d\d(?![\d:])", "2000", text)
    with warnings.catch_warnings(action="ignore"):
        guesses = [guess_datetime_format(text, dayfirst=is_day_first) for is_day_first in orders]
    return [layout for layout in dict.fromkeys(guesses) if layout]


def _has_layout(text: str, layout: str) -> bool:
    try:
        datetime.datetime.strptime(text, layout)
    except ValueError:
        return False
    return True


def _parsed(texts: list[str], layout: str, has_offsets: bool) -> pd.DatetimeIndex:
    """NaT where a text does not have the layout."""
    dates = pd.to_datetime(texts, format=layout, errors="coerce", utc=has_offsets)
    if dates.hasnans and "%y" not in layout and not has_offsets:
        # pandas 2 reads no date before 1677 or after 2262.
        with contextlib.suppress(ValueError):
            return _dates([_parsed_by_python(text, layout) for text in texts])
    return _in_nearest_centuries(dates) if "%y" in layout and not dates.hasnans else dates


def _parsed_by_python(text: str, layout: str) -> datetime.datetime:
    if layout == "ISO8601":
        return datetime.datetime.fromisoformat(text + "-01" * (len(text) == len("1492-10")))
    return datetime.datetime.strptime(text, layout)


def _in_nearest_centuries(dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """The years 68 and 69 are read as 2068 and 1969. Undo that where it tears a series apart.

    The series begins after the longest run of years that it lacks, around the century.
    """
    years = np.unique(dates.year)
    first = years[np.diff(years, prepend=years[-1] - 100).argmax()]
    if first == years[0]:
        return dates
    return dates.where(dates.year < first, dates - pd.DateOffset(years=100))


def _offset_in_minutes(text: str) -> int:
    match = _OFFSET.search(text) if ":" in text else None
    if match is None:
        return 0
    sign, hours, minutes = match.groups(default="0")
    return int(sign + "1") * (60 * int(hours) + int(minutes))


def _refuse_odd_one(cell: Any, row: int, kind: str) -> NoReturn:
    raise ValueError(
        f"The time {cell!r} in row {row} of data is not {kind}, unlike the others. "
        "Correct it, or drop the row if it is a total or a note."
    )
