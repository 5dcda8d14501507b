"""Write short sums out term by term, for graphs that NumPy evaluates over a large grid.

NumPy's inner loop runs along the last axis. Where that holds a few lags, starting it costs more
than the arithmetic does.
"""

import functools
import operator

import numpy as np

from ssm_gpo.compiler.ir.algebra import broadcast, flatten
from ssm_gpo.compiler.ir.elementwise import FUNCTIONS
from ssm_gpo.compiler.ir.graph import Node, make, rebuild, toposort

# Beyond so many terms NumPy's own loop is long enough, and the graph would swell.
_FEW_TERMS = 8


def with_short_sums_written_out(output: Node) -> Node:
    copies: dict[Node, Node] = {}
    elements: dict[Node, list[Node]] = {}
    for old in toposort([output]):
        node = rebuild(old, [copies[parent] for parent in old.inputs])
        if terms := _terms(node, elements):
            node = broadcast(functools.reduce(operator.add, terms), node.shape)
        if node.size <= _FEW_TERMS:
            elements[node] = _elements(node, elements)
        copies[old] = node
    return copies[output]


def _terms(node: Node, elements: dict[Node, list[Node]]) -> list[Node]:
    """Those of a short sum or inner product that differs between states. Otherwise none."""
    if node.size > 1 or not node.is_batched or not all(x in elements for x in node.inputs):
        return []
    parts = [elements[parent] for parent in node.inputs]
    if node.op == "matmul":
        return [a * b for a, b in zip(*parts, strict=True)]
    return parts[0] if node.op == "reduce" and node.attribute == "add" else []


def _elements(node: Node, elements: dict[Node, list[Node]]) -> list[Node]:
    """Each as a scalar, computed from scalars as far back as the operations allow."""
    if not node.shape:
        return [node]
    if all(parent in elements for parent in node.inputs):
        if node.op == "gather":
            pool = [x for parent in node.inputs for x in elements[parent]]
            return [pool[i] for i in node.attribute.flat]
        if node.op in FUNCTIONS:
            columns = (
                [elements[x][i] for i in np.broadcast_to(x.positions, node.shape).flat]
                for x in node.inputs
            )
            return [
                make(node.op, row, None, (), node.is_bool) for row in zip(*columns, strict=True)
            ]
    return [flatten([node])[i] for i in range(node.size)]
