"""`scenario=`: the future rows that the user gives, for each series and unit."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from ssm_gpo._errors import plain_name, quoted, unknown_name, warn
from ssm_gpo._types import Array
from ssm_gpo.spec.data.columns import check_complete
from ssm_gpo.spec.data.containers import as_table
from ssm_gpo.spec.data.labels import shown
from ssm_gpo.spec.data.table import Table
from ssm_gpo.spec.graphs.questions import depends_on
from ssm_gpo.spec.inputs.units import TimedTable, read_panel, read_series
from ssm_gpo.spec.later.kinds import check_column
from ssm_gpo.spec.names import is_storable, lags_name
from ssm_gpo.spec.series import Series
from ssm_gpo.spec.time.rivals import TimeUse
from ssm_gpo.spec.time.rule import has_plain_integers, shared_time


class Scenario(NamedTuple):
    """One unit's future rows. `times` and `n_rows` are None where the table does not say.

    `may_be_row_numbers` if the times are an index of plain integers, and the data's were a column.
    """

    columns: dict[str, Array]
    times: pd.Index | None = None
    n_rows: int | None = None
    may_be_row_numbers: bool = False


def read_scenarios(all_series: Sequence[Series], given: Any) -> list[dict[Any, Scenario]]:
    """For each series, by the keys of its `timelines`. `given` is one for all, or by name."""
    names = {series.name for series in all_series}
    if len(names) > 1 and isinstance(given, Mapping) and given.keys() <= names:
        return [read_scenarios([series], given.get(series.name))[0] for series in all_series]
    scenarios, unused = zip(*(_read(series, given) for series in all_series), strict=True)
    _warn_of_unused([name for name in unused[0] if all(name in x for x in unused)], all_series)
    return list(scenarios)


def _read(series: Series, given: Any) -> tuple[dict[Any, Scenario], list[Any]]:
    """With the headers of the columns that have no effect."""
    panel, name = series.panel, series.timeline.index.name
    if isinstance(given, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        given = pd.DataFrame(index=given)
    table = Table({}) if given is None else as_table(given, time=name, by=panel and panel.by)
    time = shared_time(table, name)
    if panel is not None and table.has(panel.by):
        timed = read_panel(table, time, panel.by, panel.labels)
    else:
        has_numbers = series.timeline.index.dtype.kind in "iuf"
        timed = read_series(_unnumbered(table, has_numbers), time, is_data=has_numbers)
    table = timed.described
    _refuse_other_tables(series, table)
    columns = _columns(series, table)
    used = [next(iter(table.columns)) if table.is_bare else table.header(x) for x in columns]
    unused = [x for x in table.columns if x not in used and x != timed.choice.header]
    return _by_unit(series, timed, columns), unused


def _unnumbered(table: Table, has_numbers: bool) -> Table:
    """Beside dates, an index of plain integers can only number the rows."""
    index = table.index
    if has_numbers or index is None or index.nlevels > 1 or not has_plain_integers(index):
        return table
    return table.renumbered()


def _columns(series: Series, table: Table) -> dict[str, Array]:
    outputs = [*series.transition.named.values(), *series.observation.random.values()]
    given = series.covariates.keys() - set(map(lags_name, series.lagged))
    needed = [x for x in sorted(given) if is_storable(x) and depends_on(outputs, series.columns[x])]
    title = next(iter(table.columns), None)
    is_the_column = table.is_bare and len(needed) == 1 and title not in series.observed
    if missing := [] if is_the_column else [x for x in needed if table.header(x) is None]:
        complaint = f"A forecast of {series.name!r} needs the future values of {quoted(missing)}"
        remedy = "Pass them as columns of scenario=, one row a period."
        if not table.columns:
            raise ValueError(f"{complaint}. {remedy}")
        raise unknown_name(complaint, missing[0], table.columns, remedy)
    columns = {}
    for name in needed:
        axes = series.source.needs.columns[name].axes if series.source else []
        columns[name] = table.numbers(name, axes)
        check_complete(name, columns[name], table.index)
        check_column(series, name, columns[name], table.index)
    return columns


def _by_unit(series: Series, timed: TimedTable, columns: dict[str, Array]) -> dict[Any, Scenario]:
    units, panel, keys = timed.units, series.panel, list(series.timelines)
    lengths = {len(x) for x in columns.values()} | ({len(units.positions)} if units else set())
    if len(lengths) > 1:
        raise ValueError("The columns of scenario differ in length. Give one row for each period.")
    if units is None:
        return dict.fromkeys(keys, Scenario(columns, None, next(iter(lengths), None)))
    is_numbered = timed.choice.times is None or timed.choice.times is timed.table.index
    has_times = units.has_times and not (is_numbered and timed.table.is_positional)
    by_column = bool(series.source and series.source.data.is_timed_by_column)
    is_doubtful = by_column and is_numbered and has_plain_integers(units.axis.index)
    if series.clock.has_distances and series.clock.unit:
        timed.check_rivals(units, TimeUse(gaps=True, values=not has_times))

    def of_rows(rows: Array) -> Scenario:
        times = units.axis.index[rows] if has_times else None
        return Scenario({k: x[rows] for k, x in columns.items()}, times, len(rows), is_doubtful)

    if panel is None or units.by is None:
        return dict.fromkeys(keys, of_rows(units.rows[0]))
    for position in sorted(panel.timelines.keys() - units.rows.keys()):
        raise ValueError(
            f"scenario has no rows for {panel.by} {shown(panel.labels[position])}. Give every unit "
            f"its own, or leave {panel.by!r} out for one scenario for all."
        )
    for position in sorted(units.rows.keys() - panel.timelines.keys())[:1]:
        warn(
            f"scenario has rows for {panel.by} {shown(panel.labels[position])}, which has none in "
            "the data and so gets no forecast."
        )
    return {position: of_rows(units.rows[position]) for position in keys}


def _refuse_other_tables(series: Series, table: Table) -> None:
    options = {"covariates": series.interpolated.late if series.interpolated else ()}
    options["events"] = list(series.source.needs.events) if series.source else ()
    for option, names in options.items():
        for name in (name for name in names if table.alike(name) or name in table.columns):
            raise ValueError(
                f"scenario has {name!r}, but that is read from {option}=. To forecast under other "
                f"values, pass model=ssm.with_data(None, {option}=table)."
            )


def _warn_of_unused(headers: list[Any], all_series: Sequence[Series]) -> None:
    """A held-out table has the data's other columns too, which the model never read."""
    observed = {plain_name(name) for series in all_series for name in series.observed}
    read = {plain_name(name) for series in all_series for name in series.covariates}
    known = {plain_name(x) for s in all_series if s.source for x in s.source.data.headers}
    if seen := [x for x in headers if x is None or plain_name(x) in observed]:
        subject = "The values in scenario" if seen == [None] else f"In scenario, {quoted(seen)}"
        warn(
            f"{subject} will have no effect: a forecast draws the observed variables, and is not "
            "conditioned on them. Pass only the future times and covariates."
        )
    ignored = known - read
    if others := [x for x in headers if x not in seen and plain_name(x) not in ignored]:
        warn(
            f"In scenario, {quoted(others)} will have no effect, since a forecast reads no such "
            "column. It takes the future values of the data's covariates, and their times."
        )
