"""The calendar that some dates follow, gaps and all, and the dates that come next in it.

A calendar repeats a cycle, such as a month or a week, and has the same dates in each. Of several
candidates, the one is taken that needs the fewest exceptions to give the data.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ssm_gpo._types import Array

_DAY, _WEEK = np.timedelta64(1, "D"), np.timedelta64(7, "D")
_A_MONDAY = np.datetime64("2001-01-01")
# A calendar with more than so many cycles for each row is too fine to be the data's.
_MOST_CYCLES = 10
# A rarer calendar counts as having this many exceptions more, so that it loses a tie.
_RARE = 0.5


class Calendar(NamedTuple):
    """Cycles begin at `anchor` + k `length`, and `dates_in` gives the dates of each."""

    anchor: Any
    length: Any
    dates_in: Callable[[Array], Array]
    # What it took from the data to state it, in exceptions.
    cost: float = 0.0


class Match(NamedTuple):
    """How a calendar fits some dates, and what it has after them."""

    following: Array
    # Its dates that have no row, and the rows that are not among its dates.
    n_empty: int
    n_outside: int
    cost: float
    is_even: bool


def best_match(dates: Array, periods: int) -> Match | None:
    """For two or more increasing dates with no zone, of a unit that is fine enough to add to."""
    matches = [_match(calendar, dates, periods) for calendar in _candidates(dates)]
    return min(filter(None, matches), key=lambda match: match.cost, default=None)


def most_common(values: Array) -> Any:
    """Of several that are as common, the least."""
    distinct, counts = np.unique(values, return_counts=True)
    return distinct[counts.argmax()]


def _match(calendar: Calendar, dates: Array, periods: int) -> Match | None:
    anchor, length, dates_in, cost = calendar
    first, last = (dates[[0, -1]].astype((anchor + length).dtype) - anchor) // length
    if last - first > _MOST_CYCLES * len(dates):
        return None
    cycles = anchor + length * np.arange(first, last + periods + 2)
    own = np.unique(dates_in(cycles).astype(dates.dtype))
    n_inside = int(np.isin(dates, own).sum())
    n_empty = int(np.sum((own >= dates[0]) & (own <= dates[-1]))) - n_inside
    n_outside = len(dates) - n_inside
    # A last row that a holiday moved stands for the date nearest to it.
    now = int(np.abs(own - dates[-1]).argmin())
    following, is_even = own[now + 1 : now + 1 + periods], len(np.unique(np.diff(own))) == 1
    return Match(following, n_empty, n_outside, cost + n_empty + n_outside, is_even)


def _candidates(dates: Array) -> Iterator[Calendar]:
    days = dates.astype("datetime64[D]")
    yield from _by_month(days, most_common(dates - days))
    for gap in dict.fromkeys([most_common(np.diff(dates)), np.diff(dates).min()]):
        yield Calendar(dates[0] + most_common((dates - dates[0]) % gap), gap, lambda cycles: cycles)
    yield from _by_week(days, np.unique(dates - days))


def _by_month(days: Array, hour: Any) -> Iterator[Calendar]:
    months = days.astype("datetime64[M]")
    numbers = np.unique(months).astype(int)
    if len(numbers) < 2:
        return
    in_month = (days - months.astype(days.dtype)).astype(int)
    weekday = np.arange(7) == most_common(_weekdays(days))
    distinct, counts = np.unique(in_month, return_counts=True)
    usual, second = np.resize(distinct[np.argsort(-counts, kind="stable")], 2)
    rules: list[tuple[float, list[Callable[[Array], Array]]]] = [
        (0, [_last_day]),
        (0, [partial(_day, usual)]),
        (_RARE, [lambda x: np.busday_offset(_last_day(x), 0, "backward")]),
        (_RARE, [lambda x: np.busday_offset(_day(0, x), 0, "forward")]),
        (_RARE, [lambda x: np.busday_offset(_day(usual, x), 0, "forward")]),
        (_RARE, [lambda x: np.busday_offset(_day(usual, x), 0, "backward")]),
        # Such as the third Friday, and the last.
        (_RARE, [lambda x: np.busday_offset(_day(0, x), nth, "forward", weekday)]),
        (_RARE, [lambda x: np.busday_offset(_last_day(x), 0, "backward", weekday)]),
        # Twice and three times a month.
        (1, [partial(_day, usual), _last_day]),
        (1, [partial(_day, usual), partial(_day, second)]),
        (1, [partial(_day, k) for k in (0, 10, 20)]),
        (1, [partial(_day, 9), partial(_day, 19), _last_day]),
    ]
    nth = int(most_common(in_month // 7))
    for every in dict.fromkeys([most_common(np.diff(numbers)), np.diff(numbers).min()]):
        anchor = np.datetime64(int(most_common(numbers % every)), "M")
        for cost, own in rules:
            dates_in = partial(_dates_of_months, own, hour)
            yield Calendar(anchor, np.timedelta64(every, "M"), dates_in, cost)


def _dates_of_months(rules: list[Callable[[Array], Array]], hour: Any, months: Array) -> Array:
    return np.array([rule(months) for rule in rules]) + hour


def _day(number: int, months: Array) -> Array:
    """From 0. A month that is too short gives its last day."""
    return np.minimum(months.astype("datetime64[D]") + number * _DAY, _last_day(months))


def _last_day(months: Array) -> Array:
    return (months + np.timedelta64(1, "M")).astype("datetime64[D]") - _DAY


def _by_week(days: Array, hours: Array) -> Iterator[Calendar]:
    """Some days of each week, at some hours of each."""
    if len(hours) > len(days) / 2:
        return
    seen = np.unique(_weekdays(days))
    # A day that is left out must have been absent twice, unless it is the weekend.
    options = [(np.arange(7), 0.0), (np.arange(5), _RARE), (seen, (1 + _RARE) * (7 - len(seen)))]
    for weekdays, cost in options:
        offsets = np.add.outer(weekdays * _DAY, hours).ravel()
        dates_in = partial(np.add.outer, offsets)
        yield Calendar(_A_MONDAY, _WEEK, dates_in, cost + len(hours) - 1)


def _weekdays(days: Array) -> Array:
    """Monday is 0."""
    return (days - _A_MONDAY).astype(int) % 7
