"""Central differences, for a call that has no gradient."""

import functools
from typing import Any

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.algebra import flatten, reduce, reshape, strong_mul
from ssm_gpo.compiler.ir.graph import Call, Node, make

# Two estimates of a slope agree if they differ by less than so many rounding errors.
_ROUNDINGS = 10.0


def cotangent_by_differences(index: int, node: Node, cotangent: Node) -> Node:
    """That of input `index` of the call `node`, from the call's Jacobian."""
    parent, call = node.inputs[index], node.attribute
    if index not in call.jacobians:
        function = functools.partial(_jacobian, call.function, call.rounding, index)
        # That is the error of a central difference with the best step.
        rounding = call.rounding ** (2 / 3)
        call.jacobians[index] = Call(
            call.name, function, description=call.description, rounding=rounding
        )
    jacobian = make("call", node.inputs, call.jacobians[index], (parent.size, node.size))
    return reshape(reduce("add", strong_mul(jacobian, flatten([cotangent]))), parent.shape)


def _jacobian(
    function: Any, rounding: float, index: int, _rng: object, n: int | None, *values: Array
) -> Array:
    """Elements of the input by elements of the output, after the leading axis if there is one.

    A small input may be in small units, or only happen to be near zero. So a step in proportion
    to it is tried, and one in proportion to one. The second has less rounding error, and is taken
    if it agrees with the first.
    """
    batch, share = () if n is None else (n,), rounding ** (1 / 3)
    x = np.reshape(values[index], (*batch, -1))
    centre = np.reshape(function(None, n, *values), (*batch, -1))

    def at(element: int, step: Array) -> Array:
        moved = np.array(x, dtype=float)
        moved[..., element] += step[..., 0]
        arguments = [*values[:index], moved.reshape(np.shape(values[index])), *values[index + 1 :]]
        return np.reshape(function(None, n, *arguments), (*batch, -1))

    def slope(element: int, step: Array) -> Array:
        ahead, behind = (at(element, step) - centre) / step, (centre - at(element, -step)) / step
        # At the edge of the function's domain only one side has a value.
        one_sided = np.where(np.isfinite(ahead), ahead, behind)
        return np.where(np.isfinite(ahead + behind), (ahead + behind) / 2, one_sided)

    slopes = []
    for element in range(x.shape[-1]):
        size = np.abs(x[..., element, None])
        short, long = share * np.where(size > 0, size, 1.0), share * np.maximum(size, 1.0)
        estimate = slope(element, short)
        if np.any(short < long):
            other, error = slope(element, long), _ROUNDINGS * rounding * np.abs(centre) / short
            estimate = np.where(np.abs(other - estimate) <= error, other, estimate)
        slopes.append(estimate)
    return np.stack(slopes, axis=-2)
