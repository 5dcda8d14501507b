"""The functions were traced for the kinds of value in the first data. Later data must fit."""

from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors

from ssm_gpo._types import Array, Tensor
from ssm_gpo.spec.checks import is_integer_check
from ssm_gpo.spec.data.columns import refuse_cells
from ssm_gpo.spec.graphs import depends_on, is_discrete, library_name
from ssm_gpo.spec.series import Series
from ssm_gpo.spec.time.timeline import Timeline
from ssm_gpo.spec.whole import UPDATING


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
    """The times, and the columns that we derive, such as lags and the amounts of events."""
    _check_kind(series, "t", series.t, timeline.times, timeline.index)
    for name, values in columns.items():
        label, index = name.partition("/")[0], timeline.index
        _check_kind(series, label, series.columns[name], values, index)


def _check_kind(series: Series, name: str, symbol: Tensor, values: Array, index: Any) -> None:
    is_fraction = np.abs(values - np.round(values)) > 0
    if symbol.dtype == "bool":
        bad, kind = is_fraction | (values < 0) | (values > 1), "is true or false in the data"
    elif is_fraction.any() and _must_be_whole(series, symbol):
        bad, kind = is_fraction, "is used as an index or a count"
    else:
        return
    refuse_cells(name, bad, values, index, f"but it {kind}. Give values of that kind")


def _must_be_whole(series: Series, symbol: Tensor) -> bool:
    functions = series.source.needs.traced.values() if series.source else series.functions
    outputs = [value for traced in functions for value in traced.outputs()]
    graph = list(ancestors(outputs))
    integers = [x for x in graph if is_integer_check(x)]
    # What is written into an array of integers would be cut.
    updates = (x.owner for x in graph if x.owner and library_name(x.owner.op) in UPDATING)
    integers += [node.inputs[1] for node in updates if is_discrete(node.inputs[0])]
    return depends_on(outputs if is_discrete(symbol) else integers, symbol)
