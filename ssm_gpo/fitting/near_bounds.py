"""An estimate within a standard error of a bound, whose likelihood is normal on its natural scale.

The transform puts that bound infinitely far away. So a normal shape in the coordinate would give
an interval that spans many powers of ten.
"""

from dataclasses import replace

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.fitting.objective import flat_natural
from ssm_gpo.gpo.result import SearchResult
from ssm_gpo.likelihood.space import ParameterSpace

# In units of a log or a logit: a step over which a value has come close to any finite bound.
_FAR = 5.0


def with_finite_edges(space: ParameterSpace, result: SearchResult) -> SearchResult:
    """An edge at infinity is no bound. A likelihood that is almost as high there is lopsided."""
    sides = result.near_edges
    if not sides.any():
        return result
    here, far, further = flat_natural(space, result.point + np.outer([0, _FAR, 2 * _FAR], sides))
    is_infinite = coordinates_behind(space, np.abs(further - far) > np.abs(far - here))
    return replace(
        result,
        near_edges=np.where(is_infinite, 0, sides),
        lopsided=result.lopsided | (is_infinite & (sides != 0)),
    )


def coordinates_behind(space: ParameterSpace, elements: Array) -> Array:
    """Flags over the coordinates, from flags over the elements. Tied elements go together."""
    flags = np.zeros(space.size, bool)
    for name, own in split_elements(space, elements).items():
        flags[space.slices[name]] = own.ravel() if name in space.limits else own.any()
    return flags


def split_elements(space: ParameterSpace, flat: Array) -> dict[str, Array]:
    """By parameter, from a last axis over all elements."""
    ends = np.cumsum([int(np.prod(shape)) for shape in space.shapes.values()])[:-1]
    parts = zip(space.shapes.items(), np.split(flat, ends, axis=-1), strict=True)
    return {name: part.reshape(flat.shape[:-1] + shape) for (name, shape), part in parts}


def element_limits(space: ParameterSpace) -> tuple[Array, Array]:
    """Each element's lower and upper bound; infinite where it has none of its own."""
    lower, upper = [], []
    for name, shape in space.shapes.items():
        is_simplex = space.has_transform("simplex")[space.slices[name]].any()
        pair = space.limits.get(name, (0.0, 1.0) if is_simplex else (-np.inf, np.inf))
        lower.append(np.broadcast_to(pair[0], shape).ravel())
        upper.append(np.broadcast_to(pair[1], shape).ravel())
    return np.concatenate(lower), np.concatenate(upper)
