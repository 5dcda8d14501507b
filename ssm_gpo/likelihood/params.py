"""Parameter values from a dict or from a trace, matched with the model by their labels."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from ssm_gpo._compat import trace_groups
from ssm_gpo._errors import check_known, quoted, warn
from ssm_gpo._types import Array
from ssm_gpo.compiler.lowering.samplers import SIMPLEX_TOLERANCE
from ssm_gpo.compiler.model import CompiledModel, compile_model
from ssm_gpo.likelihood.parameter_checks import shaped
from ssm_gpo.likelihood.provenance import warn_of_other_source
from ssm_gpo.spec.graphs.questions import distribution, library_name
from ssm_gpo.traces.container import read_groups
from ssm_gpo.traces.labels import SAMPLE_DIMS, Labels

_ON_A_SIMPLEX = ("DirichletRV", "StickBreakingWeightsRV")


def read_point(model: pm.Model, params: Any) -> dict[str, Array]:
    """A dict's values, a fit's estimate, or a posterior's mean."""
    compiled, labels = compile_model(model), Labels(model)
    values = by_name(params, compiled.parameters)
    if values is None:
        raise TypeError(
            "params must be a dict of parameter values or a result of ssm.fit or ssm.sample, "
            f"not {type(params).__name__}."
        )
    # `pm.find_MAP` gives each parameter a second time, on its unconstrained scale.
    for name in compiled.parameters.keys() & values.keys():
        if (unconstrained := model.root.rvs_to_values[model.root[name]].name) != name:
            values.pop(unconstrained, None)
    _check_names(compiled, values)
    point = {}
    for name, node in compiled.parameters.items():
        subject = f"params[{name!r}]"
        point[name] = shaped(subject, labels.in_order(subject, name, values[name]), node.shape)
        if library_name(distribution(variable := compiled.variables[name]).op) in _ON_A_SIMPLEX:
            # With pymc.dims the categories may be on any axis.
            dim = getattr(compiled.transforms[name], "core_dim", None)
            axis = variable.dims.index(dim) if dim else -1
            _check_simplex(name, np.moveaxis(point[name], axis, -1))
    _warn_of_derived(compiled, point, values)
    warn_of_other_source(labels, params, values)
    return point


def by_name(params: Any, known: Collection[str]) -> dict[str, Any] | None:
    """All of a dict, or what a trace has of the `known` names. None if this is neither."""
    if (groups := trace_groups(params)) is not None:
        groups = read_groups(params, *([] if "mle" in groups else ["posterior"]))
        source = groups["mle"] if "mle" in groups else groups["posterior"].mean(SAMPLE_DIMS)
        sources: Any = groups.get("random_effects", {}), source
        return {name: own[name] for own in sources for name in known if name in own}
    if isinstance(params, xr.Dataset | xr.DataTree):
        return {str(name): array for name, array in params.data_vars.items()}
    if isinstance(params, Mapping | pd.Series):
        # As in PyMC, a key may be the variable itself.
        return {str(getattr(key, "name", key)): value for key, value in params.items()}
    return None


def _warn_of_derived(
    compiled: CompiledModel, point: Mapping[str, Array], values: Mapping[str, Any]
) -> None:
    """A value for a `pm.Deterministic` is harmless only if it is the one that follows anyway."""
    given = [name for name in compiled.deterministic_names if name in values]
    # The means of a trace do not follow from each other, and nobody meant to set them.
    if not (given := [name for name in given if not isinstance(values[name], xr.DataArray)]):
        return
    found = (
        compiled.deterministics(compiled.data(), {k: x[None] for k, x in point.items()})
        if point
        else {}
    )
    for name in given:
        own = np.asarray(values[name])
        is_same = (
            name in found and own.shape == found[name].shape[1:] and np.allclose(own, found[name])
        )
        if not is_same:
            warn(
                f"params[{name!r}] has no effect, since that is a pm.Deterministic, which follows "
                "from the parameters. Set those instead, or fix it with pm.do."
            )


def _check_simplex(name: str, value: Array) -> None:
    totals = value.sum(axis=-1)
    if np.any(value < 0) or np.any(np.abs(totals - 1) > SIMPLEX_TOLERANCE):
        fault = "has a negative element" if np.any(value < 0) else f"sums to {totals.round(6)}"
        raise ValueError(
            f"params[{name!r}] {fault}, but its prior makes it probabilities that sum to 1 along "
            "the last axis. Correct it, or divide it by its sum."
        )


def read_draws(model: pm.Model, params: Any) -> dict[str, Array] | None:
    """With chain and draw as the first two axes: a trace's posterior, or else its prior; or one
    such group. None for a dict."""
    compiled, labels, source = compile_model(model), Labels(model), params
    if (groups := trace_groups(params)) is not None:
        group = draws_group(groups)
        params = read_groups(params, group)[group]
    elif not isinstance(params, xr.Dataset | xr.DataTree) or {*SAMPLE_DIMS} - {*params.dims}:
        return None
    posterior = xr.Dataset(params.data_vars).transpose(*SAMPLE_DIMS, ...)
    given = {name: posterior[name] for name in compiled.parameters if name in posterior}
    _check_names(compiled, given)
    warn_of_other_source(labels, source, given)
    draws = {
        name: labels.in_order(f"The trace's {name!r}", name, x, leading=len(SAMPLE_DIMS))
        for name, x in given.items()
    }
    for name, values in draws.items():
        if values.shape[2:] != compiled.parameters[name].shape:
            raise ValueError(
                f"{name!r} has the shape {values.shape[2:]} in the trace, but "
                f"{compiled.parameters[name].shape} in the model. Use the model that was fitted."
            )
    return {name: np.asarray(values, dtype=float) for name, values in draws.items()}


def draws_group(groups: Collection[str]) -> str:
    return "prior" if "prior" in groups and "posterior" not in groups else "posterior"


def with_estimates_for_gaps(
    model: pm.Model, params: Any, draws: dict[str, Array]
) -> dict[str, Array]:
    """A fit's draws are NaN for a parameter that has no standard error."""
    if not all(len(values) and values.shape[1] for values in draws.values()):
        raise ValueError("The trace has no draws. Run it to its end, or pass a dict of values.")
    if not (unknown := [name for name, values in draws.items() if np.isnan(values).any()]):
        return draws
    point = read_point(model, params)
    warn(
        f"The fit gave no uncertainty for {quoted(unknown)}, so the estimate is used alone there, "
        "and results are too certain. ssm.sample gives a posterior that has it."
    )
    return {name: np.where(np.isnan(x), point[name], x) for name, x in draws.items()}


def _check_names(compiled: CompiledModel, values: Mapping[str, Any]) -> None:
    known = compiled.parameters
    names = (name for name in values if name not in compiled.deterministic_names)
    check_known("params has", names, "a parameter", known)
    if missing := [name for name in known if name not in values]:
        raise ValueError(f"params has no value for {quoted(missing)}. Give every parameter one.")
