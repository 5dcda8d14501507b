"""`StateSpace`: trace the user's functions, align the data, and add both to the model."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import pymc as pm
import pytensor.tensor as pt

from ssm_gpo._errors import warn
from ssm_gpo.spec.assembly import checked_rows, start_doubts, with_covariates
from ssm_gpo.spec.data.containers import as_table
from ssm_gpo.spec.functions.events import with_events
from ssm_gpo.spec.functions.lags import read_lags
from ssm_gpo.spec.functions.symbols import Symbols
from ssm_gpo.spec.functions.together import Functions, trace_functions
from ssm_gpo.spec.graphs.whole import is_whole
from ssm_gpo.spec.inputs.side_tables import SideTable
from ssm_gpo.spec.inputs.units import TimedTable
from ssm_gpo.spec.names import check_names, is_storable, lags_name
from ssm_gpo.spec.rows.needs import needs_of
from ssm_gpo.spec.rows.source import (
    Options,
    Source,
    per_unit,
    read_data,
    read_side_table,
    timed_table,
)
from ssm_gpo.spec.series import Series, attach, resolve_model
from ssm_gpo.spec.time.clocks import Clock


class StateSpace:
    """Add a latent Markov process and its observations to the enclosing PyMC model.

    The functions are called only here, on symbolic values. Their arguments are matched
    by name: states, columns of `data`, `covariates` and `events`, lags, `t` and `dt`.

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
    data : table, Series, xarray Dataset, dict of arrays or array
        Observations and covariates, in any table with named columns. NaN is a missing observation.
    time : str, optional
        The column or index level that is the time. The rows may then be in any order. By default it
        is the index; in a panel whose index only numbers the rows, a column `time`, `t` or `date`.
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
    interpolation : {"linear", "hold"} or dict
        How `covariates` is read between its times: "hold" keeps a value until the next. A dict
        chooses by column.
    events : DataFrame, Series or xarray Dataset, optional
        Amounts at times, such as doses. A step ends at each. A column is an argument: the amount in
        the step that ends there, and otherwise 0. An event at `t0` goes to `initial`, and one at a
        row's time comes before that row is observed. With `by`, it is one table or a long one.
    lags : dict, optional
        Such as `{"y": 2}`, for states and observed variables. The argument `y_lags` then holds the
        values before time `t`, most recent first. For an observed variable the first rows are
        conditioned on, and simulation feeds its own draws back. A state's lags are a further state,
        which `initial` may give.
    t0 : optional
        The time of x_0. By default it is one gap before the first row, or at the last row that is
        conditioned on. With `by`, it may be a dict or a Series by label.
    dt : float, Timedelta or offset, optional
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
        time: str | None = None,
        by: str | None = None,
        weights: str | None = None,
        covariates: Any = None,
        interpolation: str | Mapping[str, str] = "linear",
        events: Any = None,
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
        coordinate = _coordinate(root, by)
        options = Options(
            time, by, weights, per_unit(t0), dt, interpolation, coordinate is not None
        )
        timed = timed_table(as_table(data, time=time, by=by), time, by, coordinate)
        sides = {
            option: SideTable(option, table, by, timed.time_name)
            for option, table in (("covariates", covariates), ("events", events))
            if table is not None
        }
        whole_times = _has_whole_times(timed, options, sides.get("events"))
        symbols = Symbols(timed.described, sides, root.coords, whole_times=whole_times, by=by)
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
            has_sub_steps=dt is not None or events is not None,
        )
        self._series = _series(name, functions, symbols, timed, sides, options, accumulators)
        for doubt in start_doubts(self._series):
            warn(doubt)
        panel = self._series.panel
        if panel is not None and panel.by in root.named_vars:
            raise ValueError(f"by={by!r} is also the name of a variable of the model. Rename one.")
        attach(self._series, list(functions.outer), model)
        if panel is not None and panel.by not in root.coords:
            root.add_coord(panel.by, list(panel.labels))

    def __repr__(self) -> str:
        series = self._series.shown
        units = f", units={len(series.panel.timelines)}" if series.panel else ""
        return (
            f"StateSpace({series.name!r}, states={list(series.states)}, "
            f"observed={list(series.observed)}, rows={len(series.timeline)}{units})"
        )


def _coordinate(model: pm.Model, by: Any) -> Any:
    if not isinstance(by, str) or by not in model.coords:
        return None
    labels = model.coords[by]
    return range(int(model.dim_lengths[by].eval())) if labels is None else labels


def _has_whole_times(timed: TimedTable, options: Options, events: SideTable | None) -> bool:
    """Whether every step ends at a whole `t`, which may then index."""
    starts = options.t0.values() if isinstance(options.t0, dict) else [options.t0]
    if options.dt is not None or any(isinstance(x, float) and x % 1 for x in starts):
        return False
    clock = Clock() if timed.units is None else timed.units.axis.clock
    times = [] if timed.units is None else [timed.units.axis.times]
    times += [] if events is None else [events.times_on(clock)]
    return all(map(is_whole, times))


def _series(
    name: str,
    functions: Functions,
    symbols: Symbols,
    timed: TimedTable,
    sides: Mapping[str, SideTable],
    options: Options,
    accumulators: tuple[str, ...],
) -> Series:
    needs = needs_of(functions, symbols)
    check_names([name, *functions.states, *needs.columns, *needs.covariates, *needs.events])
    check_names([*needs.observed, *symbols.unit])
    if needs.events:
        restarted = [functions.states[state] for state in accumulators]
        needs = replace(needs, traced=with_events(needs.traced, symbols, needs.events, restarted))
        accumulators = ()
    needs = replace(needs, derived=frozenset(k for k in symbols.columns if not is_storable(k)))
    data = read_data(timed, needs, options)
    tables = {k: read_side_table(side, getattr(needs, k), data.units) for k, side in sides.items()}
    source = Source(needs, options, data, tables.get("covariates"), tables.get("events"))
    source.schedule.warn_of_strangers()
    rows, covariates = checked_rows(source, {})

    unit = next(iter(symbols.unit.values()), None)
    traced = with_covariates(needs.traced, source, covariates, (symbols.t, symbols.dt, unit))
    columns = {
        key: symbols.columns[key] if key in symbols.columns else pt.tensor(shape=x.shape[1:])
        for key, x in (rows.observed | rows.covariates).items()
    }
    axes: dict[str, Any] = {
        key: {axis.name: axis.labels for axis in symbols.axes[key]}
        for key in (symbols.headers if timed.table.has_dimensions else ())
    }
    axes |= traced["observation"].axes | traced["initial"].axes
    return Series(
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
        panel=rows.panel,
        unit=unit,
        lagged=tuple(key for key in symbols.lags if lags_name(key) in columns),
        interpolated=covariates,
        source=source,
    )
