"""Parameter values from a dict or from a trace."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import xarray as xr

from ssm_gpo._compat import trace_groups
from ssm_gpo._errors import check_known, quoted, warn
from ssm_gpo._types import Array
from ssm_gpo.compiler.lowering.samplers import SIMPLEX_TOLERANCE
from ssm_gpo.compiler.model import CompiledModel
from ssm_gpo.likelihood.parameter_checks import shaped
from ssm_gpo.spec.graphs import library_name
from ssm_gpo.traces.container import read_groups
from ssm_gpo.traces.labels import SAMPLE_DIMS

_ON_A_SIMPLEX = ("DirichletRV", "StickBreakingWeightsRV")


def read_point(compiled: CompiledModel, params: Any) -> dict[str, Array]:
    """A dict's values, a fit's estimate, or a posterior's mean."""
    values = by_name(params, compiled.parameters)
    if values is None:
        raise TypeError(
            "params must be a dict of parameter values or a result of ssm.fit or ssm.sample, "
            f"not {type(params).__name__}."
        )
    _check_names(compiled, values)
    point = {
        name: shaped(f"params[{name!r}]", values[name], node.shape)
        for name, node in compiled.parameters.items()
    }
    for name, value in point.items():
        if library_name(compiled.variables[name].owner.op) in _ON_A_SIMPLEX:
            _check_simplex(name, value)
    return point


def by_name(params: Any, known: Collection[str]) -> dict[str, Any] | None:
    """All of a dict, or what a trace has of the `known` names. None if this is neither."""
    if (groups := trace_groups(params)) is not None:
        groups = read_groups(params, *([] if "mle" in groups else ["posterior"]))
        source = groups["mle"] if "mle" in groups else groups["posterior"].mean(SAMPLE_DIMS)
        sources: Any = groups.get("random_effects", {}), source
        return {name: own[name].values for own in sources for name in known if name in own}
    if isinstance(params, xr.Dataset | xr.DataTree):
        return {str(name): array.values for name, array in params.data_vars.items()}
    if isinstance(params, Mapping):
        # As in PyMC, a key may be the variable itself.
        return {str(getattr(key, "name", key)): value for key, value in params.items()}
    return None


def _check_simplex(name: str, value: Array) -> None:
    totals = value.sum(axis=-1)
    if np.any(value < 0) or np.any(np.abs(totals - 1) > SIMPLEX_TOLERANCE):
        fault = "has a negative element" if np.any(value < 0) else f"sums to {totals.round(6)}"
        raise ValueError(
            f"params[{name!r}] {fault}, but its prior makes it probabilities that sum to 1 along "
            "the last axis. Correct it, or divide it by its sum."
        )


def read_draws(compiled: CompiledModel, params: Any) -> dict[str, Array] | None:
    """With chain and draw as the first two axes: a trace's posterior, or else its prior; or one
    such group. None for a dict."""
    if (groups := trace_groups(params)) is not None:
        group = draws_group(groups)
        params = read_groups(params, group)[group]
    elif not isinstance(params, xr.Dataset | xr.DataTree) or {*SAMPLE_DIMS} - {*params.dims}:
        return None
    posterior = xr.Dataset(params.data_vars).transpose(*SAMPLE_DIMS, ...)
    draws = {name: posterior[name].values for name in compiled.parameters if name in posterior}
    _check_names(compiled, draws)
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
    compiled: CompiledModel, params: Any, draws: dict[str, Array]
) -> dict[str, Array]:
    """A fit's draws are NaN for a parameter that has no standard error."""
    if not all(len(values) and values.shape[1] for values in draws.values()):
        raise ValueError("The trace has no draws. Run it to its end, or pass a dict of values.")
    if not (unknown := [name for name, values in draws.items() if np.isnan(values).any()]):
        return draws
    point = read_point(compiled, params)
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
