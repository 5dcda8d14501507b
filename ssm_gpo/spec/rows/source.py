"""The user's tables, read and checked for what the functions need."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ssm_gpo._errors import quoted, unknown_name, warn
from ssm_gpo._types import Array
from ssm_gpo.spec.data.table import Table
from ssm_gpo.spec.functions.observations import check_observed
from ssm_gpo.spec.inputs.side_tables import SideColumns, SideTable
from ssm_gpo.spec.inputs.units import TimedTable, Units, read_panel, read_series
from ssm_gpo.spec.inputs.weights import read_weights
from ssm_gpo.spec.rows.derived import Schedule
from ssm_gpo.spec.rows.needs import Input, Needs
from ssm_gpo.spec.time.rivals import TimeUse
from ssm_gpo.spec.time.timeline import read_stepping


class Options(NamedTuple):
    """As they were given to `StateSpace`. `has_coordinate` if the model knew the units' labels."""

    time: Any
    by: Any
    weights: Any
    t0: Any
    dt: Any
    interpolation: Any
    has_coordinate: bool


class Data(NamedTuple):
    """The table `data`. Its rows are as they were given, and `headers` has all its columns."""

    units: Units
    columns: dict[str, Array]
    weights: Array | None
    headers: tuple[Any, ...]
    is_timed_by_column: bool


@dataclass(frozen=True, eq=False)
class Source:
    """All that the rows of a series are made from. A series keeps it, to be given other rows."""

    needs: Needs
    options: Options
    data: Data
    covariates: SideColumns | None
    events: SideColumns | None
    # After `with_data`: the units and times of the model's first data, whose calendar may go on.
    first_units: Units | None = None

    @cached_property
    def schedule(self) -> Schedule:
        units = self.data.units
        events = self.events.units.axis if self.events and self.events.units else None
        stepping = read_stepping(units.axis, units.positions, self.options.dt, events)
        return Schedule(self.events, units, stepping)


def timed_table(table: Table, time: Any, by: Any, coordinate: Any) -> TimedTable:
    """`coordinate` has the labels of the units, if the model knows any."""
    return read_series(table, time) if by is None else read_panel(table, time, by, coordinate)


def read_side_table(
    table: SideTable, needed: Mapping[str, Input], data: Units
) -> SideColumns | None:
    if not needed:
        warn(
            f"No function takes a column of {table.option}=, so the table has no effect. Its "
            f"columns are {quoted(table.table.columns)}. Take one as an argument, or leave it out."
        )
        return None
    for name in (name for name in needed if table.table.header(name) is None):
        complaint = f"The model reads the column {name!r}, which {table.option} lacks"
        raise unknown_name(complaint, name, table.table.columns)
    return table.read({name: own.axes for name, own in needed.items()}, data)


def per_unit(t0: Any) -> Any:
    """A private copy, with a Series as a dict."""
    if isinstance(t0, pd.Series) and t0.index.has_duplicates:
        raise ValueError(f"t0 has {t0.index[t0.index.duplicated()][0]!r} twice. Give each once.")
    t0 = t0.to_series() if isinstance(t0, xr.DataArray) and t0.ndim else t0
    return dict(t0.items()) if isinstance(t0, Mapping | pd.Series) else t0


def read_data(timed: TimedTable, needs: Needs, options: Options) -> Data:
    table = timed.described
    axes = needs.observed | {name: own.axes for name, own in needs.columns.items()}
    for name in (name for name in axes if table.header(name) is None):
        if not table.is_bare or len(axes) > 1:
            complaint = f"The model reads the column {name!r}, which data lacks"
            raise unknown_name(complaint, name, [] if table.is_bare else table.columns)
    columns = {name: table.numbers(name, own) for name, own in axes.items()}
    units = timed.of_length(_common_length(table, columns))
    use = _time_use(needs, options)
    if any(use) and not units.axis.clock.has_distances:
        units.axis.refuse_labels()
    timed.check_rivals(units, use)
    observed = {name: columns[name] for name in needs.observed}
    check_observed(needs.traced["observation"], observed, units.described)
    # A column of that name may clash with the argument, which is judged once the steps are known.
    for name in needs.time_arguments & (table.columns.keys() - {timed.choice.header}):
        columns[name] = np.asarray(table.columns[name])
    weights = read_weights(table, units, options.weights)
    return Data(units, columns, weights, tuple(table.columns), timed.choice.header is not None)


def _time_use(needs: Needs, options: Options) -> TimeUse:
    is_placed = options.t0 is not None or needs.covariates or needs.events
    values = bool("t" in needs.time_arguments or is_placed)
    return TimeUse(
        gaps=values or "dt" in needs.time_arguments or options.dt is not None, values=values
    )


def _common_length(table: Table, columns: Mapping[str, Array]) -> int:
    first = next(iter(columns))
    n_rows = len(columns[first]) if table.index is None else len(table.index)
    for name, values in columns.items():
        if len(values) != n_rows:
            raise ValueError(
                f"Column {name!r} has {len(values)} rows, but "
                f"{repr(first) if table.index is None else 'the index'} has {n_rows}. "
                "Give every column one value for each time."
            )
    return n_rows
