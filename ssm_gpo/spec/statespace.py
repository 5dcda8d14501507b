"""`StateSpace`: trace the user's functions, align the data, and add both to the model."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from ssm_gpo.spec.covariates import Covariates
from ssm_gpo.spec.data.covariate_table import CovariateTable
from ssm_gpo.spec.data.row_order import check_row_order
from ssm_gpo.spec.data.table import Table, read_table
from ssm_gpo.spec.data.time_axis import TimeAxis, read_time_axis
from ssm_gpo.spec.data.units import Units, read_units
from ssm_gpo.spec.data.weights import read_weights
from ssm_gpo.spec.functions import Functions, trace_functions
from ssm_gpo.spec.lags import read_lags
from ssm_gpo.spec.names import check_names, lags_name
from ssm_gpo.spec.panel import timelines_of
from ssm_gpo.spec.rows import Rows, read_rows, refuse_labels
from ssm_gpo.spec.series import Series, attach, resolve_model
from ssm_gpo.spec.symbols import Symbols
from ssm_gpo.spec.tracing import Traced
from ssm_gpo.spec.whole import is_whole


class StateSpace:
    """Add a latent Markov process and its observations to the enclosing PyMC model.

    The functions are called only here, on symbolic values. Their arguments are matched
    by name: states, columns of `data` and `covariates`, lags, `t` and `dt`.

    Parameters
    ----------
    name : str
        Name of the series. Several series in one model are independent and share parameters.
    initial : callable
        Gives the state x_0. Each random variable, `pm.Deterministic` and key of a returned dict
        is a state.
    transition : callable
        Gives every state again, one step later. Its other random variables are noise.
    observation : callable
        Declares one random variable for each observed column, named as the column.
    data : DataFrame, Series, xarray Dataset, dict of arrays or array
        Observations and covariates. The index is the time, and NaN is a missing observation.
    by : str, optional
        A column or an index level that says which unit each row of a long table belongs to. Each
        unit is an independent series. The argument of this name is the unit's position in the
        model's coordinate of this name, which is made, sorted, if there is none.
    weights : str, optional
        With `by`, a column that says how many identical units each unit stands for.
    covariates : DataFrame, Series or xarray Dataset, optional
        Columns on a time axis of their own, interpolated linearly: in `transition` at the start of
        each sub-step, and elsewhere at `t`. They are never extrapolated. With `by`, it is one table
        for all units, or a long one.
    lags : dict, optional
        Such as `{"y": 2}`, for states and observed variables. The argument `y_lags` then holds the
        values before time `t`, most recent first. For an observed variable the first rows are
        conditioned on, and simulation feeds its own draws back. A state's lags are a further state,
        which `initial` may give.
    t0 : optional
        The time of x_0. By default it is one gap before the first row, or at the last row that is
        conditioned on. With `by`, it may be a dict or a Series by label.
    dt : float or Timedelta, optional
        Cut each gap into the fewest equal sub-steps that are no longer than this.
    accumulators : iterable of str
        States that are set to zero after each row, observed or missing.
    proposal : callable, optional
        For the guided filter: declares random variables of `transition` again, and may take the
        observed columns as arguments.
    model : pm.Model, optional
        The enclosing model by default.
    """

    def __init__(
        self,
        name: str,
        initial: Callable[..., Any],
        transition: Callable[..., Any],
        observation: Callable[..., Any],
        *,
        data: Any,
        by: str | None = None,
        weights: str | None = None,
        covariates: Any = None,
        lags: Mapping[str, int] | None = None,
        t0: Any = None,
        dt: Any = None,
        accumulators: Iterable[str] = (),
        proposal: Callable[..., Any] | None = None,
        model: pm.Model | None = None,
    ) -> None:
        model = resolve_model(model)
        root = model.root
        if not isinstance(name, str):
            raise TypeError("The first argument of StateSpace is its name, a string.")
        units = None if by is None else read_units(data, by, _coordinate(root, by))
        table, axis = _read_series(data) if units is None else (units.table, units.axis)
        starts = list(dict(t0).values()) if units and isinstance(t0, Mapping | pd.Series) else [t0]
        is_whole_start = all(not isinstance(x, float) or x.is_integer() for x in starts)
        is_whole_index = axis is None or is_whole(axis.times)
        whole_times = dt is None and is_whole_start and is_whole_index
        own_table = None if covariates is None else CovariateTable(covariates, by)
        symbols = Symbols(table, whole_times=whole_times, by=by, covariates=own_table)
        accumulators = (accumulators,) if isinstance(accumulators, str) else tuple(accumulators)
        functions = trace_functions(
            {
                "initial": initial,
                "transition": transition,
                "observation": observation,
                "proposal": proposal,
            },
            symbols,
            root,
            lags=read_lags(lags),
            accumulators=accumulators,
            has_sub_steps=dt is not None,
        )
        rows = read_rows(functions, symbols, axis, units, t0, dt, read_weights(units, weights))
        check_names([name, *functions.states, *symbols.names_among(functions.used())])
        check_names([*rows.observed, *symbols.unit])
        interpolated, traced = _interpolated(functions, symbols, rows, units)
        columns = {
            key: symbols.columns[key] if key in symbols.columns else pt.tensor(shape=x.shape[1:])
            for key, x in (rows.observed | rows.covariates).items()
        }
        axes = {column: table.axes.get(header) for column, header in symbols.headers.items()}
        axes |= traced["observation"].axes | traced["initial"].axes
        panel = rows.panel
        self._series = Series(
            name=name,
            initial=traced["initial"],
            transition=traced["transition"],
            observation=traced["observation"],
            proposal=traced.get("proposal"),
            states=functions.states,
            columns=columns,
            t=symbols.t,
            dt=symbols.dt,
            outer=tuple(functions.outer.values()),
            observed=rows.observed,
            covariates=rows.covariates,
            timeline=rows.timeline,
            accumulators=accumulators,
            counts=functions.counts,
            axes={key: value for key, value in axes.items() if value},
            panel=panel,
            unit=next(iter(symbols.unit.values()), None),
            lagged=tuple(key for key in symbols.lags if lags_name(key) in columns),
            interpolated=interpolated,
        )
        if panel is not None and panel.by in root.named_vars:
            raise ValueError(f"by={by!r} is also the name of a variable of the model. Rename one.")
        attach(self._series, list(functions.outer), model)
        if panel is not None and panel.by not in root.coords:
            root.add_coord(panel.by, list(panel.labels))

    def __repr__(self) -> str:
        series = self._series
        units = f", units={len(series.panel.timelines)}" if series.panel else ""
        return (
            f"StateSpace({series.name!r}, states={list(series.states)}, "
            f"observed={list(series.observed)}, rows={len(series.timeline)}{units})"
        )


def _read_series(data: Any) -> tuple[Table, TimeAxis | None]:
    table = read_table(data)
    if table.index is not None and len(table.index) == 0:
        raise ValueError("There is no observation at all: data has no rows.")
    check_row_order(table)
    return table, None if table.index is None else read_time_axis(table.index)


def _coordinate(model: pm.Model, by: Any) -> Any:
    if not isinstance(by, str) or by not in model.coords:
        return None
    labels = model.coords[by]
    return range(int(model.dim_lengths[by].eval())) if labels is None else labels


def _interpolated(
    functions: Functions, symbols: Symbols, rows: Rows, units: Units | None
) -> tuple[Covariates | None, dict[str, Traced]]:
    """The covariates in use, and the functions with each replaced by its value at their time."""

    def taken_by(*roles: str) -> list[str]:
        used = functions.used(*roles)
        return [name for name, x in sorted(symbols.interpolated.items()) if x in used]

    if symbols.covariates is None or not taken_by():
        return None, functions.traced
    if not rows.axis.has_distances:
        refuse_labels(rows.axis)
    knots = symbols.covariates.knots(taken_by(), rows.axis, units)
    covariates = Covariates(rows.axis, knots, taken_by("transition", "observation"))
    is_early, is_stepped = taken_by("initial", "transition", "proposal"), ("transition", "proposal")
    for position, timeline in timelines_of(rows.timeline, rows.panel).items():
        first = timeline.start if is_early else timeline.times[0]
        needs = "the series, from t0," if is_early else "the series"
        covariates.check_span(position, first, timeline.times[-1], needs)
    unit, traced = next(iter(symbols.unit.values()), None), {}
    for role, function in functions.traced.items():
        graphs = covariates.graphs(
            symbols.t - symbols.dt if role in is_stepped else symbols.t, unit
        )
        traced[role] = function.replaced({symbols.interpolated[k]: x for k, x in graphs.items()})
    return covariates, traced
