"""The functions were traced for the kinds of value in the first data. Later data must fit."""

from typing import Any

import numpy as np

from ssm_gpo._types import Array, Tensor
from ssm_gpo.spec.data.columns import refuse_cells
from ssm_gpo.spec.names import AMOUNT, AT_START, lags_name
from ssm_gpo.spec.rows.needs import needing_whole_values
from ssm_gpo.spec.series import Series
from ssm_gpo.spec.time.timeline import Timeline


def check_kinds(series: Series) -> None:
    """Of all its columns and times."""
    assert series.source is not None
    data = series.source.data
    for name in (*series.source.needs.observed, *series.source.needs.columns):
        check_column(series, name, data.columns[name], data.units.described)
    check_rest(series, series.timeline, series.covariates)


def check_column(series: Series, name: str, values: Array, index: Any) -> None:
    """`index` describes the rows."""
    shape = series.columns[name].type.shape
    if values.shape[1:] != shape:
        raise ValueError(
            f"Each row of column {name!r} has the shape {values.shape[1:]}, and the model was "
            f"built for {shape}. Give it the same elements, with NaN for any that are missing."
        )
    _check_kind(series, name, series.columns[name], values, index)


def check_rest(series: Series, timeline: Timeline, columns: dict[str, Array]) -> None:
    """The times; and among the columns that we derive, the lags and the amounts of events."""
    _check_kind(series, "t", series.t, timeline.times, timeline.index)
    owners = {lags_name(name): lags_name(name) for name in series.lagged}
    for name in series.source.needs.events if series.source else ():
        owners |= {AMOUNT.format(name): name, AT_START.format(name): name}
    for key in owners.keys() & columns.keys():
        _check_kind(series, owners[key], series.columns[key], columns[key], timeline.index)


def _check_kind(series: Series, name: str, symbol: Tensor, values: Array, index: Any) -> None:
    is_fraction = np.abs(values - np.round(values)) > 0
    if symbol.dtype == "bool":
        bad, kind = is_fraction | (values < 0) | (values > 1), "is true or false in the data"
    elif is_fraction.any() and _must_be_whole(series, name, symbol):
        bad, kind = is_fraction, "is used as an index or a count"
    else:
        return
    refuse_cells(name, bad, values, index, f"but it {kind}. Give values of that kind")


def _must_be_whole(series: Series, name: str, symbol: Tensor) -> bool:
    if series.source is not None:
        return name in series.source.needs.whole
    return symbol in needing_whole_values(series.functions, [symbol])
