"""Add a series to the enclosing PyMC model as ordinary variables: noise, path and observations."""

from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors, explicit_graph_inputs
from pytensor.tensor.random.op import RandomVariable

from ssm_gpo._compat import has_strict_check
from ssm_gpo._types import Tensor
from ssm_gpo.compiler.lowering.densities import marginal_logp
from ssm_gpo.mcmc.explicit.guards import Mask, as_log_density, everywhere, guarded
from ssm_gpo.mcmc.explicit.noncentring import Deterministic, make_deterministic, refuse
from ssm_gpo.mcmc.explicit.signs import is_non_negative
from ssm_gpo.spec.functions.observations import ELLIPTICAL
from ssm_gpo.spec.functions.tracing import Traced
from ssm_gpo.spec.graphs.questions import given, is_generator, replace
from ssm_gpo.spec.series import Series
from ssm_gpo.traces.unit_grid import UnitGrid


def add_explicit_path(series: Series, outer: Sequence[Tensor], prefix: str, time: str) -> None:
    """`outer` has the model's variables for the series' placeholders; `time` is a dimension."""
    constants = dict(zip(series.outer, outer, strict=True))
    if series.lookup is not None:
        constants |= {series.tables[k]: pt.constant(x) for k, x in series.lookup.values.items()}
    timeline, shown = series.timeline, np.flatnonzero(series.timeline.shown_rows)
    paths = _path(series, constants, _initial(series, constants, prefix), prefix)
    by_row = _inputs(series, np.arange(len(timeline)), timeline.times)
    for (name, state), path in zip(series.states.items(), paths, strict=True):
        axes = series.axes.get(name) or {
            f"{prefix}{name}_dim_{i}": range(length) for i, length in enumerate(state.type.shape)
        }
        pm.modelcontext(None).add_coords({dim: list(labels) for dim, labels in axes.items()})
        by_row[state] = path
        if (panel := series.shown.panel) is None:
            own = path if timeline.is_shown is None else path[shown]
            pm.Deterministic(prefix + name, own, dims=(time, *axes))
            continue
        rows = UnitGrid.of(panel).spread(shown, 0)
        padded = pt.concatenate([path, np.full((1, *state.type.shape), np.nan)])
        cells = padded[np.nan_to_num(rows, nan=len(timeline)).astype(int)]
        pm.Deterministic(prefix + name, cells, dims=(time, panel.by, *axes))
    for name in series.observed:
        _observe(series, name, constants, by_row, prefix, None if series.panel else time)


def _first_rows(series: Series) -> np.ndarray:
    return np.array([rows.start for rows in series.panel.rows.values()] if series.panel else [0])


def _inputs(series: Series, rows: np.ndarray, times: np.ndarray) -> dict[Tensor, Tensor]:
    """The value of time and of each column at these rows. A missing value is zero."""
    values = {series.t: times, series.dt: series.timeline.lengths[rows]}
    if series.panel and series.unit is not None:
        values[series.unit] = series.panel.positions[rows]
    for name, column in (series.observed | series.covariates).items():
        values[series.columns[name]] = np.nan_to_num(column[rows])
    return {symbol: pt.constant(value.astype(symbol.dtype)) for symbol, value in values.items()}


def _step(
    role: str, traced: Traced, series: Series, constants: Mapping[Tensor, Tensor]
) -> Deterministic:
    positive = [series.dt, *(symbol for symbol, x in constants.items() if is_non_negative(x))]
    positive += [series.columns[k] for k, x in series.covariates.items() if np.all(x >= 0)]
    return make_deterministic(
        role, [traced.named[k] for k in series.states], traced.random, positive
    )


def _penalty(step: Deterministic, inputs: Mapping[Tensor, Tensor]) -> Tensor | None:
    """What a step adds to the log-density. `inputs` has time and the columns for all its uses."""
    valid = _unless_certain(step.valid, inputs)
    if valid is None:
        return step.logp
    return pt.switch(
        valid, pt.constant(0.0, dtype="float64") if step.logp is None else step.logp, -np.inf
    )


def _unless_certain(valid: Mask, inputs: Mapping[Tensor, Tensor]) -> Mask:
    """None if it depends on the data alone, and holds throughout."""
    if valid is None or not set(explicit_graph_inputs([valid])) <= inputs.keys():
        return valid
    return None if vectorize_graph(valid, inputs).eval(mode=Mode("py", None)).all() else valid


def _initial(series: Series, constants: Mapping[Tensor, Tensor], prefix: str) -> list[Tensor]:
    """In a panel they have the units first."""
    start, panel = _step("initial", series.initial, series, constants), series.panel
    timelines = panel.timelines.values() if panel else [series.timeline]
    first = _inputs(series, _first_rows(series), np.array([x.start for x in timelines]))
    units = (len(timelines),) if panel else ()
    known = dict(first) if panel else {symbol: value[0] for symbol, value in first.items()}
    for noise in start.noise:
        shape = (*units, *noise.symbol.type.shape)
        known[noise.symbol] = noise.declare(f"{prefix}{noise.name}_initial_noise", shape=shape)
    penalty, states = _penalty(start, first), list(series.states.values())
    results = [*map(_like, start.outputs, states), *([] if penalty is None else [penalty])]
    if panel:
        results = [
            pt.broadcast_to(x, (*units, *old.shape))
            for x, old in zip(
                vectorize_graph(results, known),
                [*(np.empty(x.type.shape) for x in states), np.empty(())],
                strict=False,
            )
        ]
    results = replace(results, {**constants, **({} if panel else known)})
    if penalty is not None:
        pm.Potential(f"{prefix}initial_logp", results[-1].sum())
    return results[: len(states)]


def _like(value: Tensor, symbol: Tensor) -> Tensor:
    value = value.astype(symbol.dtype)
    return pt.specify_shape(value, symbol.type.shape) if symbol.ndim else value


def _path(
    series: Series, constants: Mapping[Tensor, Tensor], initial: list[Tensor], prefix: str
) -> list[Tensor]:
    """Each state at each row."""
    timeline, states = series.timeline, list(series.states.values())
    initial = initial if series.panel else [x[None] for x in initial]
    step = _step("transition", series.transition, series, constants)
    rows, ends = np.repeat(np.arange(len(timeline)), timeline.counts), np.cumsum(timeline.counts)
    remaining = ends[rows] - 1 - np.arange(len(rows))
    inputs = _inputs(series, rows, timeline.times[rows] - remaining * timeline.lengths[rows])
    penalty = _penalty(step, inputs)
    results = [*step.outputs, *([] if penalty is None else [penalty])]
    used = set(ancestors(results))
    if any(map(is_generator, used)):
        refuse("transition draws inside a loop of its own")
    sequences = {symbol: value for symbol, value in inputs.items() if symbol in used}
    for noise in step.noise:
        shape = (len(rows), *noise.symbol.type.shape)
        sequences[noise.symbol] = noise.declare(f"{prefix}{noise.name}_noise", shape=shape)
    # In a panel, each unit's first step is from its own start.
    firsts = _first_rows(series)
    units = firsts.searchsorted(np.arange(len(timeline)), "right") - 1
    follows_row = (np.diff(rows, prepend=-1) > 0) & ~np.isin(rows, firsts)
    flags = pt.constant(
        np.column_stack([follows_row, np.diff(units[rows], prepend=-1) > 0]).astype("int8")
    )
    starts = [x.type() for x in states] if series.panel else []
    sequences |= {symbol: x[units[rows]] for symbol, x in zip(starts, initial, strict=False)}

    def body(flags: Tensor, *arguments: Tensor) -> list[Tensor]:
        known = dict(zip([*sequences, *states, *constants], arguments, strict=True))
        for state, start in zip(states, starts, strict=False):
            known[state] = _like(pt.switch(flags[1], known.pop(start), known[state]), state)
        for state in (series.states[name] for name in series.accumulators):
            known[state] = pt.switch(flags[0], pt.zeros_like(known[state]), known[state])
        values = replace(results, known)
        return [*map(_like, values, states), *values[len(states) :]]

    outputs = pytensor.scan(
        body,
        sequences=[flags, *sequences.values()],
        outputs_info=[
            *(_like(x[0], state) for x, state in zip(initial, states, strict=True)),
            *[None] * (len(results) - len(states)),
        ],
        non_sequences=list(constants.values()),
        strict=True,
        return_updates=False,
    )
    outputs = outputs if isinstance(outputs, list) else [outputs]
    if penalty is not None:
        pm.Potential(f"{prefix}transition_logp", outputs[-1].sum())
    if np.all(timeline.counts == 1):
        return outputs[: len(states)]
    places = np.where(timeline.counts > 0, len(firsts) - 1 + ends, units)
    return [pt.concatenate([x, path])[places] for x, path in zip(initial, outputs, strict=False)]


def _observe(
    series: Series,
    name: str,
    constants: Mapping[Tensor, Tensor],
    by_row: Mapping[Tensor, Tensor],
    prefix: str,
    time: str | None,
) -> None:
    """An observed variable where PyMC can express the rows as one; otherwise a Potential."""
    columns = {v: series.columns[k].astype(v.dtype) for k, v in series.observation.random.items()}
    variable, value = given(series.observation.random[name], columns), series.columns[name]
    present = ~np.isnan(series.observed[name])
    rows = np.flatnonzero(present.reshape(len(present), -1).any(axis=1))
    if not rows.size:
        return
    at_rows = {s: x if rows.size == len(present) else x[rows] for s, x in by_row.items()}
    op = variable.owner.op
    if present[rows].all() and isinstance(op, RandomVariable):
        own, masks = guarded(list(op.dist_params(variable.owner)))
        if has_strict_check(op):
            # A mean of zero is a probability of one, and the nearest float below it will do.
            own[1] = pt.switch(pt.eq(own[1], 1), np.nextafter(1, 0), own[1])
        data_only = {s: x for s, x in at_rows.items() if s not in series.states.values()}
        if (valid := _unless_certain(everywhere(masks), data_only)) is not None:
            (valid,) = replace([vectorize_graph(valid, at_rows)], constants)
            pm.Potential(f"{prefix}{name}_valid", pt.switch(valid.all(), 0.0, -np.inf))
        arguments = [
            x if x.ndim > old.ndim else x[None]
            for x, old in zip(replace(vectorize_graph(own, at_rows), constants), own, strict=True)
        ]
        data = series.observed[name][rows].astype(variable.dtype)
        size = data.shape[: data.ndim - op.ndim_supp]
        draw = op.make_node(pytensor.shared(np.random.default_rng(0)), size, *arguments).outputs[1]
        dims = (time,) if time and data.shape == (len(series.shown.timeline),) else None
        pm.modelcontext(None).register_rv(draw, prefix + name, observed=data, dims=dims)
        return
    mask = pt.tensor(dtype="bool", shape=present.shape[1:])
    if type(op).__name__ in ELLIPTICAL:
        logp = marginal_logp(variable, value, mask)
    else:
        logp = pm.logp(variable, value, warn_rvs=False)
        logp = pt.switch(mask.any(axis=tuple(range(logp.ndim, mask.ndim))), logp, 0.0)
    total = vectorize_graph(
        as_log_density(logp).sum(), {**at_rows, mask: pt.constant(present[rows])}
    )
    pm.Potential(prefix + name, replace([total], constants)[0].sum())
