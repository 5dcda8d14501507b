"""The times and covariates of a forecast."""

from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.traversal import ancestors

from ssm_gpo._errors import check_count, quoted, unknown_name
from ssm_gpo._types import Array, Tensor
from ssm_gpo.spec.checks import is_integer_check
from ssm_gpo.spec.data.columns import check_complete, numeric_column, refuse_cells
from ssm_gpo.spec.data.table import Table, as_table, read_table
from ssm_gpo.spec.data.time_axis import is_labels, read_time_axis
from ssm_gpo.spec.data.units import has_labels, read_units, shown
from ssm_gpo.spec.graphs import depends_on, is_discrete
from ssm_gpo.spec.names import ROW_START, is_storable, lags_name
from ssm_gpo.spec.series import Series
from ssm_gpo.spec.timeline import Timeline

Future = tuple[Timeline, dict[str, Array]]


def read_futures(series: Series, periods: int | None, scenario: Any) -> list[Future]:
    """One for the series, or one for each of its units."""
    panel = series.panel
    if panel is None or scenario is None or not has_labels(as_table(scenario), panel.by):
        table = Table({}) if scenario is None else read_table(scenario)
        if panel is None:
            return [_read_future(series, None, periods, table, series.timeline.index)]
        tables = dict.fromkeys(panel.timelines, table)
    else:
        tables = read_units(scenario, panel.by, panel.labels).tables()
    if missing := [panel.labels[position] for position in panel.timelines.keys() - tables.keys()]:
        raise ValueError(
            f"scenario has no rows for {panel.by} {shown(missing[0])}. Give every unit its own, or "
            f"leave {panel.by!r} out for one scenario for all."
        )
    # A unit with one row has no frequency of its own.
    longest, futures = max(panel.timelines.values(), key=len).index, []
    for position, timeline in panel.timelines.items():
        past = timeline.index
        if len(past) == 1 < len(longest) and not is_labels(past):
            past = past.insert(0, past[0] - (longest[1] - longest[0]))
        own = series.of_unit(position)
        futures.append(_read_future(own, position, periods, tables[position], past))
    return futures


def _read_future(
    series: Series, unit: int | None, periods: int | None, table: Table, past: pd.Index
) -> Future:
    """A scenario that has times of its own sets them; otherwise the index `past` is continued."""
    outputs = [*series.transition.named.values(), *series.observation.random.values()]
    given = series.covariates.keys() - set(map(lags_name, series.lagged))
    needed = [x for x in sorted(given) if is_storable(x) and depends_on(outputs, series.columns[x])]
    if table.is_bare and len(needed) == 1:
        columns = dict.fromkeys(needed, *table.columns.values())
    else:
        headers = {name: table.header(name) for name in needed}
        columns = {name: table.columns[x] for name, x in headers.items() if x is not None}
    if missing := [name for name in needed if name not in columns]:
        complaint = f"A forecast of {series.name!r} needs the future values of {quoted(missing)}"
        remedy = "Pass them as columns of scenario=, one row a period."
        if not table.columns:
            raise ValueError(f"{complaint}. {remedy}")
        raise unknown_name(complaint, missing[0], table.columns, remedy)
    covariates = {name: numeric_column(name, columns[name], table.index) for name in needed}
    if periods is None and table.index is None and not covariates:
        raise ValueError("Give the number of periods= to forecast, or a scenario= with its times.")
    if periods is None:
        periods = len(table.index if table.index is not None else covariates[needed[0]])
    periods = check_count("periods", periods)
    for name, values in covariates.items():
        check_complete(name, values, table.index)
        _check_kind(series.columns[name], values, outputs, table.index)
        expected = (periods, *series.covariates[name].shape[1:])
        if values.shape != expected:
            raise ValueError(
                f"Column {name!r} of scenario has the shape {values.shape}, and {periods} periods "
                f"need {expected}. Give one row for each period."
            )
    index = (
        continue_index(past, periods)
        if table.is_positional
        else _checked_times(past, table, periods)
    )
    timeline = series.timeline.continued(index.rename(past.name))
    _check_kind(series.t, timeline.times, outputs, timeline.index)
    _check_interpolated(series, unit, table, timeline)
    return timeline, covariates | _own_columns(series, timeline)


def _check_interpolated(series: Series, unit: int | None, table: Table, future: Timeline) -> None:
    covariates = series.interpolated
    if covariates is None or not covariates.late:
        return
    for name in (name for name in covariates.late if table.header(name) is not None):
        raise ValueError(
            f"scenario has {name!r}, but that is read from covariates=. To forecast under other "
            "values, build the model with another table, and pass it the same parameters."
        )
    covariates.check_span(unit, future.start, future.times[-1], "the forecast")


def _own_columns(series: Series, future: Timeline) -> dict[str, Array]:
    """Those that we derive. Of the lags only the first row is read, since draws follow it."""
    columns = {
        name: np.full((len(future), *values.shape[1:]), np.nan)
        for name, values in series.covariates.items()
        if not is_storable(name)
    }
    if ROW_START in columns:
        columns[ROW_START] = future.row_starts
    for name in series.lagged:
        last, earlier = series.observed[name][-1:], series.covariates[lags_name(name)][-1]
        if np.isnan(last).any():
            raise ValueError(
                f"A forecast of {series.name!r} starts from the last value of {name!r}, which is "
                "missing. Drop that row, and forecast one period more."
            )
        columns[lags_name(name)] = np.concatenate([last, earlier[:-1]])[None]
    return columns


def _check_kind(symbol: Tensor, values: Array, outputs: list[Tensor], index: Any) -> None:
    """The functions were traced for booleans, or for an index, if that is what the data held."""
    integers = (x for x in ancestors(outputs) if is_integer_check(x))
    if symbol.dtype == "bool":
        bad, kind = (values != 0) & (values != 1), "is true or false in the data"
    elif depends_on(outputs if is_discrete(symbol) else integers, symbol):
        bad, kind = values != np.round(values), "is used as an index or a count"
    else:
        return
    refuse_cells(symbol.name, bad, values, index, f"but it {kind}. Give values of that kind")


def continue_index(index: pd.Index, periods: int) -> pd.Index:
    """The next times, at the index's frequency or else at its most common gap."""
    ahead = np.arange(1, periods + 1)
    if is_labels(index):
        return pd.Index([f"{index[-1]}+{step}" for step in ahead])
    if isinstance(index, pd.DatetimeIndex):
        return pd.date_range(index[-1], periods=periods + 1, freq=_frequency(index))[1:]
    if isinstance(index, pd.PeriodIndex):
        step = _usual(np.diff(index.asi8) // index.freq.n) if len(index) > 1 else 1
        return pd.PeriodIndex([index[-1] + int(step * k) for k in ahead])
    return pd.Index(index[-1] + ahead * (_usual(np.diff(index)) if len(index) > 1 else 1))


def _usual(gaps: Array) -> Any:
    # Gaps of 0.1 differ in their last digits.
    rounded = pd.Series(gaps).map("{:.9g}".format) if gaps.dtype.kind == "f" else pd.Series(gaps)
    return gaps[(rounded == rounded.mode()[0]).argmax()]


def _frequency(index: pd.DatetimeIndex) -> Any:
    if frequency := index.freq or pd.DatetimeIndex(index, freq="infer").freq:
        return frequency
    if len(index) == 1:
        raise ValueError("One date gives no frequency. Pass a scenario= indexed by future dates.")
    months = np.diff(index.year * 12 + index.month)
    if months.min() > 0 and (index.is_month_end.all() or index.day.nunique() == 1):
        count = int(_usual(months))
        return (
            pd.offsets.MonthEnd(count) if index.is_month_end.all() else pd.DateOffset(months=count)
        )
    gap = pd.Timedelta(_usual(np.diff(index.tz_localize(None))))
    is_trading = gap == pd.Timedelta(days=1) and index.day_of_week.max() < 5 and len(index) > 5
    return "B" if is_trading else gap


def _checked_times(past: pd.Index, table: Table, periods: int) -> pd.Index:
    index = read_time_axis(table.index).index
    if len(index) != periods:
        raise ValueError(f"scenario has {len(index)} rows, but periods={periods}. Make them agree.")
    try:
        follows = is_labels(past) or bool(index[0] > past[-1])
    except TypeError:
        follows = False
    if not follows:
        raise ValueError(
            f"scenario starts at {index[0]}, which is not a time after the last row, {past[-1]}. "
            "Index it by future times, or use reset_index(drop=True) to continue the data's."
        )
    return index
