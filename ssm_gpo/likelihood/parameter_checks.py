"""Check the values and the bounds that a user gives for parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ssm_gpo._errors import check_known
from ssm_gpo._types import Array, Shape
from ssm_gpo.compiler.model import CompiledModel
from ssm_gpo.spec.graphs.questions import is_discrete
from ssm_gpo.spec.names import check_names

Bounds = Mapping[str, tuple[Any, Any]]


def shaped(description: str, value: Any, shape: Shape) -> Array:
    """A user's value for a parameter. A single number fills a vector; nothing else is stretched."""
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{description} must be numeric, not {value!r}.") from error
    if array.shape not in (shape, ()):
        raise ValueError(f"{description} has the shape {array.shape}, but must have {shape}.")
    if np.isnan(array).any():
        raise ValueError(f"{description} is NaN or None. Give a number.")
    return np.broadcast_to(array, shape).copy()


def check_parameters(compiled: CompiledModel, bounds: Bounds) -> None:
    if not compiled.variables:
        raise ValueError(
            "The model has no parameter to estimate. For its likelihood, use ssm.loglik({})."
        )
    check_names(compiled.variables)
    check_known("bounds names", bounds, "a parameter", compiled.variables)
    for name, variable in compiled.variables.items():
        if is_discrete(variable):
            raise ValueError(
                f"The parameter {name!r} is discrete, and only continuous ones can be estimated. "
                "Fix it with pm.Data and compare fits, make it continuous and round it, or make "
                "it a state."
            )


def narrowed(name: str, support: tuple[Array, Array] | None, bounds: Any) -> tuple[Array, Array]:
    if support is None:
        raise ValueError(
            f"bounds cannot narrow {name!r}: its elements are tied together, or its support "
            "depends on another parameter. Put the limits in its prior."
        )
    if not isinstance(bounds, tuple | list | np.ndarray) or len(bounds) != 2:
        raise ValueError(f"bounds[{name!r}] must be a pair (lower, upper), not {bounds!r}.")
    lower, upper = (
        edge if bound is None else shaped(f"bounds[{name!r}]", bound, edge.shape)
        for bound, edge in zip(bounds, support, strict=True)
    )
    if np.any(lower < support[0]) or np.any(upper > support[1]):
        raise ValueError(
            f"bounds[{name!r}] = {tuple(bounds)} reaches outside the support of its prior, "
            f"({support[0]}, {support[1]}). Bounds only narrow: change them, or the prior."
        )
    if np.any(lower >= upper):
        raise ValueError(
            f"bounds[{name!r}] = {tuple(bounds)} is empty. Put the lower end below the upper; "
            "to fix a parameter, use pm.do."
        )
    return lower, upper
