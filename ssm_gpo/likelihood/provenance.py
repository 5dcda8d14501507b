"""Warn where a trace's parameters would mean something else in the model that they are given to."""

import json
from collections.abc import Mapping
from typing import Any

import pandas as pd
import xarray as xr

from ssm_gpo._compat import trace_groups
from ssm_gpo._errors import quoted, warn
from ssm_gpo.spec.data.labels import axes_of, label_text
from ssm_gpo.spec.origin import LABELS, ORIGIN, doubts_of_origin, labels_digest
from ssm_gpo.spec.series import Series
from ssm_gpo.traces.container import ALL_ROWS
from ssm_gpo.traces.labels import SAMPLE_DIMS, Labels


def warn_of_other_source(labels: Labels, params: Any, values: Mapping[str, Any]) -> None:
    """`params` is as the user gave it, and `values` has its parameters by name."""
    groups = trace_groups(params) or {}
    own = [params] if isinstance(params, xr.Dataset | xr.DataTree) else []
    if not groups and not own:
        return
    attrs = {key: value for x in (*groups.values(), *own) for key, value in x.attrs.items()}
    observed = groups.get("observed_data" + ALL_ROWS, groups.get("observed_data", xr.Dataset()))
    if ORIGIN in attrs:
        doubts = doubts_of_origin(attrs[ORIGIN], labels.series)
    else:
        doubts = [x for series in labels.series if (x := _other_start(labels, series, observed))]
    for doubt in doubts:
        warn(doubt)
    # Without the record, a trace still has the labels of its units.
    digests = (
        json.loads(attrs[LABELS])
        if LABELS in attrs
        else {k: labels_digest(x) for k, x in observed.indexes.items()}
    )
    for series in labels.series:
        for name, own in series.element_labels.items() if digests else ():
            if name in digests and digests[name] != labels_digest(own):
                _warn_of_positions(name, len(own), values)


def _other_start(labels: Labels, series: Series, observed: xr.Dataset) -> str | None:
    """For a trace with no record of its clock, whose first row has to stand for that."""
    if series.source is None or "t" not in series.source.needs.time_arguments:
        return None
    times = observed.coords.get(labels.time_dim(series))
    if times is None or times.dtype.kind != "M" or not series.clock.unit:
        return None
    first = label_text(pd.Timestamp(times.min().values[()]))
    if first in (*series.clock.zero, label_text(series.timeline.index.min())):
        return None
    return (
        f"The trace's data began at {first}, and {series.name!r} counts t from "
        f"{series.clock.zero[0]}, so whatever depends on t is shifted. To keep the clock, make the "
        "model with ssm.with_data from the one that was fitted."
    )


def _warn_of_positions(name: str, size: int, values: Mapping[str, Any]) -> None:
    """A parameter with no dims has no labels to match, though it may run along these."""

    def has_unnamed_axis(value: xr.DataArray) -> bool:
        axes = zip(value.dims, axes_of(value)[1], strict=True)
        return size in (
            value.sizes[dim] for dim, x in axes if not x.name and dim not in SAMPLE_DIMS
        )

    arrays = {key: x for key, x in values.items() if isinstance(x, xr.DataArray)}
    if unlabelled := [key for key, x in arrays.items() if has_unnamed_axis(x)]:
        warn(
            f"The trace was fitted to other labels of {name!r}, or in another order, and "
            f"{quoted(unlabelled)} can only be read by position. If its elements go with those "
            "labels, it is wrong here: declare it with dims=, and fit again."
        )
