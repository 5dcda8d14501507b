"""Give a series the rows of a source, whether first, by `with_data`, or after earlier rows."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt

from ssm_gpo.spec.functions.tracing import STEPPING, Traced
from ssm_gpo.spec.panel import timelines_of
from ssm_gpo.spec.rows.arrangement import Earlier, Rows, arrange
from ssm_gpo.spec.rows.covariates import Covariates, check_spans, read_covariates
from ssm_gpo.spec.rows.source import Source
from ssm_gpo.spec.series import Series
from ssm_gpo.spec.time.timeline import doubt_of_long_start


def checked_rows(source: Source, earlier: Mapping[int, Earlier]) -> tuple[Rows, Covariates | None]:
    rows, covariates = arrange(source, earlier), read_covariates(source)
    if covariates is not None:
        check_spans(covariates, source, timelines_of(rows.timeline, rows.panel), earlier)
    return rows, covariates


def with_covariates(
    functions: Mapping[str, Traced], source: Source, covariates: Covariates | None, times: Any
) -> dict[str, Traced]:
    """The functions, with each covariate replaced by its value at their time.

    `times` has the placeholders `t`, `dt` and `unit`.
    """
    if covariates is None or covariates.lookup is None:
        return dict(functions)
    t, dt, unit = times
    result, needs = {}, source.needs.covariates
    for role, function in functions.items():
        time = t - dt if role in STEPPING else t
        graphs = covariates.lookup.graphs(covariates.names, covariates.held, time, unit)
        result[role] = function.replaced({needs[name].symbol: x for name, x in graphs.items()})
    return result


def with_source(series: Series, source: Source, earlier: Mapping[int, Earlier]) -> Series:
    """The same functions on other rows."""
    rows, covariates = checked_rows(source, earlier)
    # Rows that are conditioned on have columns of their own, which other rows may lack.
    absent = {
        name: np.full((len(rows.timeline), *values.shape[1:]), np.nan)
        for name, values in series.covariates.items()
        if name not in rows.covariates
    }
    # The compiled model has no place for a further one. Only a simulation from x_0 reads it.
    own = {k: x for k, x in rows.covariates.items() if k in series.columns or not earlier}
    added = sorted(own.keys() - series.columns.keys())
    columns = {name: pt.tensor(shape=own[name].shape[1:]) for name in added}
    changed: dict[str, Any] = {}
    if covariates is not None and covariates.lookup is not None and series.lookup is not None:
        if same_inputs := series.lookup.holding(covariates.lookup):
            covariates = replace(covariates, lookup=same_inputs)
        else:
            times = series.t, series.dt, series.unit
            changed = with_covariates(source.needs.traced, source, covariates, times)
    return replace(
        series,
        **changed,
        columns=series.columns | columns if columns else series.columns,
        observed=rows.observed,
        covariates=own | absent,
        timeline=rows.timeline,
        panel=rows.panel,
        interpolated=covariates,
        source=source,
        start_error=None,
        start_warnings=(),
    )


def start_doubts(series: Series) -> list[str]:
    """What is doubtful about the steps from x_0 to the first row."""
    source, doubts = series.source, []
    assert source is not None
    first = next(iter(series.timelines.values()))
    row = first.shown_rows.argmax()
    if not all(np.isnan(values[row]).all() for values in series.observed.values()):
        doubts.append(doubt_of_long_start(first))
    doubts += source.schedule.doubts(series.timelines, source.needs)
    return [doubt for doubt in doubts if doubt]
