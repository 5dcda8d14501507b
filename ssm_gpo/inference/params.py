"""Parameter values from a dict or from a trace."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ssm_gpo._compat import trace_groups
from ssm_gpo._errors import quoted, suggestion
from ssm_gpo._types import Array
from ssm_gpo.compiler.model import CompiledModel
from ssm_gpo.compiler.parameter_checks import shaped
from ssm_gpo.traces.container import read_groups
from ssm_gpo.traces.labels import SAMPLE_DIMS


def read_point(compiled: CompiledModel, params: Any) -> dict[str, Array]:
    """A dict's values, a fit's estimate, or a posterior's mean."""
    if trace_groups(params) is not None:
        groups = read_groups(params)
        source = (
            groups["mle"]
            if "mle" in groups
            else read_groups(params, "posterior")["posterior"].mean(SAMPLE_DIMS)
        )
        params = {name: source[name] for name in compiled.parameters if name in source}
    if not isinstance(params, Mapping):
        raise TypeError(
            "params must be a dict of parameter values or a result of ssm.fit or ssm.sample, "
            f"not {type(params).__name__}."
        )
    values: dict[Any, Any] = {getattr(key, "name", key): value for key, value in params.items()}
    _check_names(compiled, values)
    return {
        name: shaped(f"params[{name!r}]", values[name], node.shape)
        for name, node in compiled.parameters.items()
    }


def read_draws(compiled: CompiledModel, params: Any) -> dict[str, Array] | None:
    """A trace's posterior, with chain and draw as the first two axes. None for a dict."""
    if trace_groups(params) is None:
        return None
    posterior = read_groups(params, "posterior")["posterior"].transpose(*SAMPLE_DIMS, ...)
    draws = {name: posterior[name].values for name in compiled.parameters if name in posterior}
    _check_names(compiled, draws)
    for name, values in draws.items():
        if values.shape[2:] != compiled.parameters[name].shape:
            raise ValueError(
                f"{name!r} has the shape {values.shape[2:]} in the trace, but "
                f"{compiled.parameters[name].shape} in the model. Use the model that was fitted."
            )
    return {name: np.asarray(values, dtype=float) for name, values in draws.items()}


def _check_names(compiled: CompiledModel, values: Mapping[str, Any]) -> None:
    known = compiled.parameters
    for name in values:
        if name not in known and name not in compiled.deterministic_names:
            raise ValueError(
                f"params has {name!r}, which is not a parameter ({quoted(known)})."
                + suggestion(name, known)
            )
    if missing := [name for name in known if name not in values]:
        raise ValueError(f"params has no value for {quoted(missing)}. Give every parameter one.")
