"""Prove that each of some values depends on the elements of at most one unit.

Every scalar carries the lowest and the highest unit whose elements it may depend on.
"""

import functools
from collections.abc import Mapping, Sequence

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.elementwise import FUNCTIONS
from ssm_gpo.compiler.ir.graph import Node, toposort
from ssm_gpo.compiler.ir.grid import GridFunction, aligned, on_grid

NONE, SEVERAL = -1, -2
# A span is minus the lowest and the highest, so that both combine by a maximum; and then cases.
_N_AXES = 2


def span_of(units: Array) -> Array:
    """From the unit of each element of an input, or NONE."""
    return np.where(units == NONE, -np.inf, np.array([-units, units], float))[:, None]


def owner_of(span: Array) -> Array:
    """The unit of each element of each case, or NONE, or SEVERAL."""
    single = np.where(-span[0] == span[1], span[1], SEVERAL)
    return np.where(np.isinf(span[1]), NONE, single).astype(int)


def spans(
    outputs: Sequence[Node], seeds: Mapping[Node, Array], known: Mapping[Node, Array]
) -> list[Array]:
    """`known` has the values of some inputs over the cases. They tell where a `take` reads."""
    found, fixed = dict(seeds), {node: x[None] for node, x in known.items()}

    def span(node: Node) -> Array:
        return found[node] if node in found else np.full((2, 1, *node.shape), -np.inf)

    for node in toposort(outputs, stop=seeds.__contains__):
        if node not in found and any(parent in found for parent in node.inputs):
            own = _combined(node, [span(parent) for parent in node.inputs], fixed)
            found[node] = np.broadcast_to(own, own.shape[:_N_AXES] + node.shape)
    return [span(node) for node in outputs]


def _combined(node: Node, parts: list[Array], known: Mapping[Node, Array]) -> Array:
    if node.op in FUNCTIONS:
        return functools.reduce(np.maximum, aligned(node, parts, _N_AXES))
    if node.op == "gather":
        return on_grid(node, parts, _N_AXES)
    if node.op == "reduce":
        return parts[0].max(axis=-1)
    if node.op == "matmul":
        left, right = aligned(node, parts, _N_AXES)
        return np.maximum(left.max(axis=-1, keepdims=True), right.max(axis=-2, keepdims=True))
    if (
        node.op == "take"
        and not (positions := GridFunction(node.inputs[1:], _N_AXES, known)).inputs
    ):
        return on_grid(node, [parts[0], *positions({})], _N_AXES)
    whole = (x.reshape(*x.shape[:_N_AXES], -1).max(axis=-1, initial=-np.inf) for x in parts)
    return functools.reduce(np.maximum, whole)[(..., *[None] * node.ndim)]
