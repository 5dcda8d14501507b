"""Evaluate a graph over a grid, such as parameter points by steps by states.

Every value has the grid's axes first, of length one where it does not change along them. So
NumPy's broadcasting hoists each piece of work as far as it can go.
"""

import functools
from collections.abc import Mapping, Sequence

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.elementwise import FUNCTIONS
from ssm_gpo.compiler.ir.graph import Node, toposort
from ssm_gpo.compiler.ir.grid_primitives import grid_implementation


class GridFunction:
    """Of graphs with no noise. What follows from `fixed` alone is computed once."""

    def __init__(self, outputs: Sequence[Node], n_axes: int, fixed: Mapping[Node, Array]) -> None:
        self._outputs, self._known = outputs, dict(fixed)
        self.inputs: list[Node] = []
        self.nodes: list[Node] = []
        with np.errstate(all="ignore"):
            for node in (node for node in toposort(outputs) if node not in fixed):
                if node.op == "input":
                    self.inputs.append(node)
                elif all(parent in self._known for parent in node.inputs):
                    arguments = [self._known[parent] for parent in node.inputs]
                    self._known[node] = on_grid(node, arguments, n_axes)
                else:
                    self.nodes.append(node)
        # Memory that is freed as soon as it can be is still in the cache when it is used again.
        last_uses = {x: node for node in self.nodes for x in node.inputs if x not in outputs}
        self._expired: dict[Node, list[Node]] = {node: [] for node in self.nodes}
        for parent, node in last_uses.items():
            self._expired[node].append(parent)
        self._functions = [
            grid_implementation(node, [n_axes] * len(node.inputs), n_axes) for node in self.nodes
        ]

    def __call__(self, inputs: Mapping[Node, Array]) -> list[Array]:
        values = {**self._known, **inputs}
        with np.errstate(all="ignore"):
            for node, function in zip(self.nodes, self._functions, strict=True):
                values[node] = function(*[values[x] for x in node.inputs])
                for parent in self._expired[node]:
                    del values[parent]
        return [values[node] for node in self._outputs]


def certain_values(outputs: Sequence[Node], known: Mapping[Node, Array], n: int) -> list[Array]:
    """For `n` cases, what the outputs are whatever the other inputs hold; NaN if that is not sure.

    A product with a zero counts as zero, which holds for every finite factor.
    """
    values = dict(known)
    with np.errstate(all="ignore"):
        for node in (node for node in toposort(outputs) if node not in known):
            values[node] = _certain(node, [values[x] for x in node.inputs]) * 1.0
    return [np.broadcast_to(values[node], (n, *node.shape)) for node in outputs]


def _certain(node: Node, arguments: list[Array]) -> Array:
    if node.op in ("input", "call", "draw"):
        return np.full((1, *node.shape), np.nan)
    if node.op == "where":
        test, a, b = aligned(node, arguments, 1)
        return np.where(np.isnan(test), np.where(a == b, a, np.nan), np.where(test, a, b))
    if node.op in FUNCTIONS:
        parts = aligned(node, arguments, 1)
        is_open = functools.reduce(np.logical_or, map(np.isnan, parts))
        value = np.where(is_open, np.nan, FUNCTIONS[node.op](*parts))
        has_zero = {"mul": parts, "and": parts, "div": parts[:1]}.get(node.op, [])
        return np.where(
            functools.reduce(np.logical_or, [x == 0 for x in has_zero], False), 0, value
        )
    if node.op == "take":
        table, positions = arguments
        value = on_grid(node, [table, np.nan_to_num(positions)], 1)
        return np.where(np.isnan(positions), np.nan, value)
    value = on_grid(node, arguments, 1)
    return np.where(np.isnan(arguments[0]).any(-1), np.nan, value) if node.op == "reduce" else value


def aligned(node: Node, arguments: Sequence[Array], n_axes: int) -> list[Array]:
    ndim = n_axes + node.ndim
    return [
        x
        if x.ndim == ndim
        else x.reshape(x.shape[:n_axes] + (1,) * (ndim - x.ndim) + x.shape[n_axes:])
        for x in arguments
    ]


def on_grid(node: Node, arguments: Sequence[Array], n_axes: int) -> Array:
    return grid_implementation(node, [n_axes] * len(arguments), n_axes)(*arguments)
