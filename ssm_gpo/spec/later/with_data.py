"""`with_data`."""

import contextlib
import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from ssm_gpo._errors import quoted, unknown_name
from ssm_gpo._types import Tensor
from ssm_gpo.spec.assembly import start_doubts, with_source
from ssm_gpo.spec.data.containers import as_table
from ssm_gpo.spec.data.labels import find_labels
from ssm_gpo.spec.data.table import Table
from ssm_gpo.spec.inputs.side_tables import SideTable
from ssm_gpo.spec.inputs.units import TimedTable, Units, split_off_labels
from ssm_gpo.spec.later.kinds import check_kinds
from ssm_gpo.spec.origin import doubt_of_renumbering
from ssm_gpo.spec.rows.arrangement import Earlier
from ssm_gpo.spec.rows.source import Source, per_unit, read_data, read_side_table, timed_table
from ssm_gpo.spec.series import Series, UseSsmSample, attached, find_series, resolve_model
from ssm_gpo.spec.time.rule import has_plain_integers, shared_time
from ssm_gpo.spec.time.timeline import StartError


def with_data(
    data: Any,
    *,
    model: pm.Model | None = None,
    time: str | None = None,
    covariates: Any = None,
    events: Any = None,
    t0: Any = None,
) -> pm.Model:
    """A copy of the model on other rows. Its functions are not traced or compiled again.

    `t` keeps its origin, so a fit of the first rows means the same on later ones. What is not
    given here stays as it is. The two models share their variables, `pm.Data` included.

    For a model with several series, `data` is a dict by series name, and may leave some out. The
    other arguments are then dicts by series name too.

    Parameters
    ----------
    data : table or None
        As in `StateSpace`, with the columns that the model reads. None keeps the rows.
    model : pm.Model, optional
    time : str, optional
        The column or index level that is the time, if it is not where the first data had it.
    covariates, events : table, optional
        In place of the model's own.
    t0 : optional
        The time of x_0, in place of the model's own.

    Returns
    -------
    pm.Model
    """
    model = resolve_model(model).root
    names = [series.name for series, _ in find_series(model)]
    given = {"data": data, "time": time, "covariates": covariates, "events": events, "t0": t0}
    by_series = {option: _by_series(option, value, names) for option, value in given.items()}
    other = _sharing_variables(model)
    for potential in model.potentials:
        if (found := attached(potential)) is None:
            continue
        series, outer = found
        changes = {option: values.get(series.name) for option, values in by_series.items()}
        if any(value is not None for value in changes.values()):
            _put(other, potential, _on_other_rows(series, model, **changes), outer)
    return other


def _by_series(option: str, value: Any, names: list[str]) -> Mapping[str, Any]:
    if value is None or len(names) == 1:
        return dict.fromkeys(names, value)
    if not isinstance(value, Mapping):
        raise ValueError(
            f"The model has the series {quoted(names)}. Give {option} as a dict by their names."
        )
    for name in (name for name in value if name not in names):
        raise unknown_name(f"{option} has {name!r}, which is not a series", name, names)
    return value


def _on_other_rows(
    series: Series, model: pm.Model, *, data: Any, time: Any, covariates: Any, events: Any, t0: Any
) -> Series:
    source = series.source
    if source is None:
        raise ValueError(
            f"The series {series.name!r} was pickled by a release that had no with_data. Build the "
            "model again."
        )
    if data is None and time is not None:
        raise ValueError("time names a column of data, and there is no new data. Leave it out.")
    labels = source.data.units.labels
    if t0 is not None:
        source = replace(source, options=source.options._replace(t0=per_unit(t0)))
    if data is not None:
        timed = _timed(series, source, model, data, time)
        data = read_data(timed, source.needs, source.options)
        source = replace(source, data=data, first_units=source.first_units or source.data.units)
    for option, table in (("covariates", covariates), ("events", events)):
        if table is None:
            continue
        if not (needed := getattr(source.needs, option)):
            raise ValueError(f"The model reads no {option}=. Build it again with that table.")
        side = SideTable(option, table, source.options.by, source.data.units.axis.index.name)
        source = replace(
            source, **dict[str, Any]({option: read_side_table(side, needed, source.data.units)})
        )
    if events is not None or not source.data.units.labels.equals(labels):
        source.schedule.warn_of_strangers(labels)
    try:
        result = with_source(series, source, {})
        doubts = [*start_doubts(result), *doubt_of_renumbering(series, result)]
        result = replace(result, start_warnings=tuple(doubts))
    except StartError as error:
        result = replace(_without_start(series, source, error), start_error=str(error))
    check_kinds(result)
    return result


def _timed(series: Series, source: Source, model: pm.Model, data: Any, time: Any) -> TimedTable:
    """The new table, on the model's clock and with the model's units."""
    old, by = source.data.units, source.options.by
    table = as_table(data, time=time or source.options.time, by=by)
    if time is None:
        time = _name_of_time(table, source)
    coordinate = old.labels
    if by is not None and _may_gain_units(series, model) and _has_new_units(table, old):
        coordinate = None
    timed = timed_table(table, time, by, coordinate)
    on_clock = timed.on(old.axis.clock, old.axis.index[0], "data")
    _refuse_row_numbers(timed, source)
    return on_clock


def _name_of_time(table: Table, source: Source) -> str | None:
    """What the first data called its time, if the new table has that."""
    name, old = source.options.time, source.data.units
    if name is not None and table.has(name):
        return name
    return shared_time(table, old.axis.index.name) if old.has_times else None


def _has_new_units(table: Table, old: Units) -> bool:
    assert old.by is not None
    labels = split_off_labels(table, old.by)[1].dropna().unique()
    return None in find_labels(labels, old.labels)


def _refuse_row_numbers(timed: TimedTable, source: Source) -> None:
    """In the place of real times."""
    old, choice = source.data.units, timed.choice
    if choice.header is not None or choice.is_explicit or not old.axis.clock.has_distances:
        return
    is_counted = choice.times is None
    is_plain = is_counted or has_plain_integers(choice.times)
    if source.data.is_timed_by_column:
        is_refused, place = is_plain, f"the column {old.axis.index.name!r}"
    elif has_plain_integers(old.axis.index):
        # Both indexes may number the rows of one whole. With no index, only its first rows fit.
        is_refused, place = is_counted and old.axis.times.min() != 0, "an index"
    else:
        is_refused, place = is_plain and timed.table.is_positional, "an index"
    if is_refused:
        raise ValueError(
            f"The model takes its time from {place}, which data lacks. Give it its times, as a "
            "named index or in a column that time= names."
        )


def _may_gain_units(series: Series, model: pm.Model) -> bool:
    """If the labels were the first data's own, and nothing depends on their positions."""
    assert series.source is not None and series.panel is not None
    by = series.panel.by
    others = (other.panel for other, _ in find_series(model) if other is not series)
    is_shared = any(by in dims for dims in model.named_vars_to_dims.values())
    is_shared |= any(panel is not None and panel.by == by for panel in others)
    return not (series.source.options.has_coordinate or is_shared or series.reads_unit)


def _without_start(series: Series, source: Source, error: StartError) -> Series:
    """Rows that only `filter_states(after=)` can use. Until then each unit starts at its first."""
    units, columns = source.data.units, source.data.columns
    lags = {k: np.zeros((n, *columns[k].shape[1:])) for k, n in source.needs.lags.items()}
    firsts = {k: Earlier(float(units.axis.times[rows[0]]), lags) for k, rows in units.rows.items()}
    with contextlib.suppress(StartError):
        return with_source(series, source, firsts)
    raise error


def _sharing_variables(model: pm.Model) -> pm.Model:
    """`model.copy()` would clone the variables, and all would have to be compiled again."""
    other = object.__new__(type(model))
    for name, value in vars(model).items():
        vars(other)[name] = copy.copy(value) if isinstance(value, dict | list) else value
    return other


def _put(model: pm.Model, old: Tensor, series: Series, outer: list[Tensor]) -> None:
    new = UseSsmSample(series)(*outer)
    new.name = old.name
    # PyMC's own list refuses assignment, and the order of the series decides their seeds.
    list.__setitem__(model.potentials, model.potentials.index(old), new)
    model.named_vars[old.name] = new
    if old.name in vars(model):
        vars(model)[old.name] = new
    if series.panel is not None and not _has_labels(model, series):
        del model.coords[series.panel.by], model.dim_lengths[series.panel.by]
        model.add_coord(series.panel.by, list(series.panel.labels))


def _has_labels(model: pm.Model, series: Series) -> bool:
    assert series.panel is not None
    known = model.coords[series.panel.by]
    return known is None or list(known) == list(series.panel.labels)
