"""An estimate within a standard error of a bound, whose likelihood is normal on its natural scale.

The transform puts that bound infinitely far away. So a normal shape in the coordinate would give
an interval that spans many powers of ten.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ssm_gpo._types import Array
from ssm_gpo.fitting.objective import flat_natural
from ssm_gpo.gpo.covariance import Covariance, delta_variances
from ssm_gpo.gpo.result import SearchResult
from ssm_gpo.likelihood.space import ParameterSpace

# In units of a log or a logit: a step over which a value has come close to any finite bound.
_FAR = 5.0
# The share of the way to a bound at which an offset stops, and the rounds of stopping at several.
_STOP, _ROUNDS = 0.999, 4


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


def linear_bounds(
    space: ParameterSpace, point: Array, jacobian: sparse.csr_array, near_edges: Array
) -> sparse.csr_array:
    """A row for each bound. Times an offset, it gives the share of the way there that is gone.

    `jacobian` has the slopes of the natural elements in the coordinates.
    """
    (estimate,), is_near = flat_natural(space, point[None]), space.elements_behind(near_edges != 0)
    rows, has_limit = [], np.zeros(len(estimate), bool)
    for limit in element_limits(space):
        chosen = np.flatnonzero(is_near & np.isfinite(limit) & (limit != estimate))
        rows.append(sparse.diags_array(1 / (limit - estimate)[chosen]) @ jacobian[chosen])
        has_limit[chosen] = True
    # Another parameter sets the bound. The distance to it is the exponential of the coordinate.
    chosen = np.flatnonzero(near_edges * ~coordinates_behind(space, has_limit))
    rows.append(sparse.diags_array(1.0 * near_edges, format="csr")[chosen])
    return sparse.csr_array(sparse.vstack(rows))


def within_bounds(offsets: Array, bounds: sparse.csr_array, covariance: Covariance) -> Array:
    """Each offset that crosses a bound is taken back to it, by regression on the excess."""
    (variances,) = delta_variances([bounds], [covariance])
    for _ in range(_ROUNDS):
        excess = np.maximum(offsets @ bounds.T - _STOP, 0.0)
        offsets = offsets - covariance.times(
            excess / np.where(variances > 0, variances, 1) @ bounds
        )
    return offsets


def linear_in_distance(offsets: Array, near_edges: Array) -> Array:
    """The offsets of logs that change the distances to their bounds by these shares."""
    return -near_edges * np.log1p(-np.minimum(near_edges * offsets, _STOP))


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
