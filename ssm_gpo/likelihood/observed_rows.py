"""Lay out a trace's observations and predictions as its log-likelihood terms are.

`az.loo_pit` pairs the three by position, and a row with no observation has no term.
"""

import numpy as np
import xarray as xr

from ssm_gpo._compat import set_group, trace_groups
from ssm_gpo._types import Array, Trace
from ssm_gpo.spec.series import Series
from ssm_gpo.traces.container import ALL_ROWS
from ssm_gpo.traces.labels import SAMPLE_DIMS, Labels

_PAIRED = ("observed_data", "posterior_predictive")


def observed_rows(series: Series) -> Array:
    gaps = [np.isnan(x).reshape(len(x), -1).all(axis=1) for x in series.observed.values()]
    return np.flatnonzero(~np.all(gaps, axis=0))


def terms_name(labels: Labels, series: Series) -> str:
    first, *others = series.observed
    return series.name if others else labels.name(series, first)


def pair_with_terms(trace: Trace, labels: Labels) -> None:
    """In place, once the trace has all three. A group that loses rows is also kept whole."""
    groups = trace_groups(trace) or {}
    if not {"log_likelihood", *_PAIRED} <= groups.keys():
        return
    for name in _PAIRED:
        whole, cut = groups[name], dict[object, xr.DataArray]()
        for series in labels.series:
            cut |= _at_observed_rows(whole, groups["log_likelihood"], labels, series)
        if cut:
            arrays = {key: cut.get(key, array) for key, array in whole.data_vars.items()}
            set_group(trace, name + ALL_ROWS, whole)
            set_group(trace, name, xr.Dataset(arrays, attrs=whole.attrs))


def _at_observed_rows(
    group: xr.Dataset, all_terms: xr.Dataset, labels: Labels, series: Series
) -> dict[object, xr.DataArray]:
    """Empty if the group has no other rows, or if it or the terms are of other data."""
    rows, name = observed_rows(series), terms_name(labels, series)
    (numbers,) = labels.over_time(series, {"row": np.arange(len(series.timeline))}).values()
    is_whole = all(group.sizes.get(dim) == size for dim, size in numbers.sizes.items())
    if len(rows) == numbers.size or not is_whole or name not in all_terms:
        return {}
    terms = all_terms[name].isel(dict.fromkeys(SAMPLE_DIMS, 0), drop=True)
    if terms.shape != rows.shape:
        return {}
    # The empty cells of a panel's grid are NaN, which sorts last.
    places = np.argsort(numbers.values, axis=None)[series.timeline.next_shown[rows]]
    cells = np.unravel_index(places, numbers.shape)
    chosen = {dim: xr.Variable(terms.dims, x) for dim, x in zip(numbers.dims, cells, strict=True)}
    keys = (labels.name(series, column) for column in series.observed)
    return {
        key: group[key].drop_vars(list(numbers.coords)).isel(chosen).assign_coords(terms.coords)
        for key in keys
        if key in group
    }
