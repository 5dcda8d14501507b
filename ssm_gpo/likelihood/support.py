"""Find the edges of a prior's support in its density, where PyMC gives it no transform for them."""

from collections.abc import Callable, Mapping

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.graph import Node, depends_on, toposort
from ssm_gpo.compiler.numpy_code import NumpyFunction
from ssm_gpo.compiler.program import Values

Support = tuple[Array, Array]
# Places to look, besides the constants in the density itself.
_LANDMARKS = 10.0 ** np.arange(-8, 21)
# Enough to halve any gap between two of those down to its last digit.
_HALVINGS = 64
_COMPARISONS = ("lt", "le", "gt", "ge")


def within_density(
    support: Support, density: Node, value: Node, others: Mapping[Node, Array], data: Values
) -> Support:
    """`support`, narrowed to where `density` has a value, if that is so for each of `others`.

    `density` has one element for each of `value`. `others` has a few draws of other parameters.
    """
    graph = toposort([density])
    tests = [x for x in graph if x.op in _COMPARISONS and depends_on([x], [value])]
    used = {node: draws for node, draws in others.items() if node in graph and node is not value}
    function = NumpyFunction([density, *tests], [value, *used])
    fixed = (x.attribute if x.op == "constant" else data.get(x, ()) for x in graph)
    marks = np.concatenate([[0.0], _LANDMARKS, *(np.ravel(x)[: len(_LANDMARKS)] for x in fixed)])
    marks = np.unique([marks[np.isfinite(marks)], -marks[np.isfinite(marks)]])
    grid = np.sort(np.concatenate([marks, (marks[1:] + marks[:-1]) / 2]))

    def found(draw: int) -> Support:
        def at(points: Array) -> list[Array]:
            n = len(points)
            rest = (np.broadcast_to(x[draw], (n, *node.shape)) for node, x in used.items())
            return function(data, n, points, *rest)

        points = np.broadcast_to(grid.reshape(-1, *[1] * value.ndim), (len(grid), *value.shape))
        is_inside = at(points)[0] > -np.inf
        return _edge(at, points, is_inside, -np.inf), _edge(
            at, points[::-1], is_inside[::-1], np.inf
        )

    first, *rest = map(found, range(len(next(iter(used.values()))) if used else 1))
    is_fixed = [np.all([other[side] == first[side] for other in rest], axis=0) for side in (0, 1)]
    return (
        np.where(is_fixed[0], np.maximum(support[0], first[0]), support[0]),
        np.where(is_fixed[1], np.minimum(support[1], first[1]), support[1]),
    )


def _edge(
    at: Callable[[Array], list[Array]], points: Array, is_inside: Array, none: float
) -> Array:
    """The first of the ordered points with a density, made exact; or `none`."""
    first = is_inside.argmax(axis=0)[None]
    if not first.any():
        return np.full(first.shape[1:], none)
    marks = [np.take_along_axis(points, np.maximum(first - k, 0), axis=0) for k in (0, 1)]
    inside, outside = marks
    for _ in range(_HALVINGS):
        middle = (inside + outside) / 2
        has_density = at(middle)[0] > -np.inf
        inside, outside = (
            np.where(has_density, middle, inside),
            np.where(has_density, outside, middle),
        )
    (_, *before), (beyond, *after) = at(inside), at(outside)
    # A density that has only underflowed is no edge. At an edge, a comparison or a logarithm fails.
    is_edge = np.isnan(beyond) & (np.abs(at(inside)[0]) < _LANDMARKS[-1])
    for a, b in zip(before, after, strict=True):
        is_edge |= (a != b) if a.shape == is_edge.shape else np.any(a != b)
    return np.where(is_edge & (first > 0), np.where(outside == marks[1], outside, inside), none)[0]
