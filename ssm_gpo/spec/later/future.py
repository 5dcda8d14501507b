"""The times and the columns of a forecast."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from ssm_gpo._errors import warn
from ssm_gpo._types import Array
from ssm_gpo.spec.data.labels import find_labels
from ssm_gpo.spec.later.kinds import check_rest
from ssm_gpo.spec.later.scenario import Scenario, read_scenarios
from ssm_gpo.spec.names import ROW_START, is_storable, lags_name
from ssm_gpo.spec.rows.derived import derived_columns
from ssm_gpo.spec.series import Series
from ssm_gpo.spec.time.following import Following, following_times, on_calendar_of
from ssm_gpo.spec.time.parsing import is_labels
from ssm_gpo.spec.time.timeline import Stepping, Timeline

Future = tuple[Timeline, dict[str, Array]]


def read_futures(
    all_series: Sequence[Series], periods: int | None, scenario: Any
) -> list[list[Future]]:
    """For each series: one, or one for each of its units."""
    scenarios = read_scenarios(all_series, scenario)
    return [_Futures(x, periods).of(own) for x, own in zip(all_series, scenarios, strict=True)]


class _Futures:
    """Of one series. A scenario that has times sets them; otherwise the data's are continued."""

    def __init__(self, series: Series, periods: int | None) -> None:
        self._series, self._periods = series, periods
        self._pasts = {position: own.shown() for position, own in series.timelines.items()}
        self._longest = max(self._pasts.values(), key=len).index
        # Units often have the same times.
        self._following: dict[tuple[Any, ...], Following] = {}
        self._doubts: dict[str, str] = {}

    def of(self, scenarios: dict[Any, Scenario]) -> list[Future]:
        futures = [self._future(position, own) for position, own in scenarios.items()]
        for doubt in self._doubts.values():
            warn(doubt)
        return futures

    def _future(self, position: int | None, scenario: Scenario) -> Future:
        series, periods = self._series, self._periods or scenario.n_rows
        if periods is None:
            raise ValueError(
                "Give the number of periods= to forecast, or a scenario= with its times."
            )
        if not periods or scenario.n_rows not in (None, periods):
            raise ValueError(
                f"scenario has {scenario.n_rows} rows, but periods={periods}. Give one row for "
                "each period."
            )
        labels, times = self._times(position, scenario, periods)
        past = self._pasts[position]
        labels, start = labels.rename(past.index.name), float(past.times[-1])
        if series.source is None:
            timeline = Stepping(past.max_length).timeline(labels, start, times)
        else:
            schedule, unit = series.source.schedule, position or 0
            timeline = schedule.timeline(unit, labels, start, times)
            for doubt in schedule.doubts({unit: timeline}, series.source.needs, [unit]):
                self._doubts.setdefault("events", doubt)
        if (covariates := series.interpolated) is not None:
            covariates.check_span(position, covariates.late, start, times[-1], "the forecast")
        derived = _derived(series, position, timeline)
        check_rest(series, timeline, derived)
        rows = times.searchsorted(timeline.times)
        return timeline, {name: x[rows] for name, x in scenario.columns.items()} | derived

    def _times(
        self, position: int | None, scenario: Scenario, periods: int
    ) -> tuple[pd.Index, Array]:
        """The labels of the future rows, and their values of `t`."""
        past, clock = self._pasts[position], self._series.clock
        if scenario.times is None:
            labels, times, is_sure = self._next(position, periods)
            if not is_sure:
                self._doubts.setdefault("pattern", _no_pattern(self._series, position, labels))
        elif (times := clock.adopt(scenario.times)) is None:
            _refuse_times(scenario.times, past.index)
        else:
            labels, clock = times, clock.for_rows(times, np.zeros(periods, int))
        later, last = clock.positions(times), clock.positions(past.index[-1:])
        if later is None or last is None:
            return labels, past.times[-1] + np.arange(1.0, periods + 1)
        if not np.all(np.diff(later, prepend=last) > 0):
            _refuse_times(labels, past.index)
        if scenario.may_be_row_numbers and np.any(times != self._next(position, periods).times):
            self._doubts["numbers"] = (
                f"The index of scenario is taken for its times. If it is, name it "
                f"{past.index.name!r}. If it only numbers the rows, use reset_index(drop=True)."
            )
        return labels, later + (past.times[-1] - last)

    def _next(self, position: int | None, periods: int) -> Following:
        past, first = self._pasts[position].index, self._first_times(position)
        # A few new rows show less of the calendar than the model's first data did.
        is_less = first is not None and len(past) < len(first)
        if is_less and (found := on_calendar_of(first, past, periods, self._series.clock)):
            return found
        # A unit with one row has no frequency of its own.
        if len(past) == 1 < len(self._longest) and not is_labels(past):
            past = _with_earlier_times(past, self._longest)
        key = periods, *getattr(past, "asi8", past).tolist()
        if key not in self._following:
            self._following[key] = following_times(past, periods, self._series.clock)
        return self._following[key]

    def _first_times(self, position: int | None) -> pd.Index | None:
        """Of this unit in the model's first data, if these rows are from `with_data`."""
        source = self._series.source
        if source is None or (first := source.first_units) is None:
            return None
        rows = first.rows.get(self._first_positions[position or 0])
        return None if rows is None else first.axis.index.take(rows)

    @cached_property
    def _first_positions(self) -> list[Any]:
        source = self._series.source
        assert source is not None and source.first_units is not None
        return find_labels(source.data.units.labels, source.first_units.labels)


def _refuse_times(given: pd.Index, past: pd.Index) -> NoReturn:
    raise ValueError(
        f"scenario starts at {given[0]}, which is not a time after the last row, {past[-1]}. "
        "Index it by future times, or use reset_index(drop=True) to continue the data's."
    )


def _with_earlier_times(alone: pd.Index, other: pd.Index) -> pd.Index:
    """Those of another unit, if it has this time too; or else one that is its first gap back."""
    if (place := other.get_indexer(alone)[0]) > 0:
        return other[: place + 1]
    is_monthly = isinstance(other, pd.DatetimeIndex) and other.day.nunique() == 1
    if is_monthly:
        return alone.insert(
            0, alone[0] - pd.DateOffset(months=np.diff(12 * other.year + other.month).min())
        )
    return alone.insert(0, alone[0] - (other[1] - other[0]))


def _no_pattern(series: Series, position: int | None, labels: pd.Index) -> str:
    name = series.name if series.panel is None else series.panel.name(series.name, position or 0)
    return (
        f"The times of {name!r} follow no calendar, so the forecast guesses the next ones, from "
        f"{labels[0]} on. To choose them, pass a scenario= that is indexed by the future times."
    )


def _derived(series: Series, position: int | None, future: Timeline) -> dict[str, Array]:
    """Of the lags only the first row is read, since draws follow it."""
    columns = {
        name: np.full((len(future), *values.shape[1:]), np.nan)
        for name, values in series.covariates.items()
        if not is_storable(name)
    }
    if (source := series.source) is not None:
        own = {position or 0: future}
        columns |= derived_columns(source.needs.derived, own, source.schedule, own.keys())
    elif ROW_START in columns:
        columns[ROW_START] = future.row_starts
    last = len(series.timeline) if series.panel is None else series.panel.rows[position or 0].stop
    for name in series.lagged:
        columns[lags_name(name)] = series.next_lags(name, last - 1)[None]
        if np.isnan(columns[lags_name(name)]).any():
            raise ValueError(
                f"A forecast of {series.name!r} starts from the last value of {name!r}, which is "
                "missing. Drop that row, and forecast one period more."
            )
    return columns
