"""Prove that a graph is affine in some of its nodes, and find the coefficients."""

from collections.abc import Sequence

import numpy as np

from ssm_gpo._errors import NotApplicableError
from ssm_gpo.compiler.ir.algebra import broadcast, stack
from ssm_gpo.compiler.ir.graph import Node, constant, rebuild, substitute, toposort
from ssm_gpo.compiler.ir.simplify import simplify

_LINEAR = ("add", "sub", "neg", "gather")
# The sets of inputs in which an operation is linear while the others are held fixed.
_LINEAR_IN = {
    "mul": [{0}, {1}],
    "matmul": [{0}, {1}],
    "div": [{0}],
    "take": [{0}],
    "where": [{1, 2}],
}


def affine_form(vector: Node, *groups: Sequence[Node], subject: str) -> tuple[Node, list[Node]]:
    """The offset, and a matrix for each group of variables, which are flattened and joined.

    The coefficients come from the graph's structure, never from probing it with numbers, so a
    graph that is only nearly affine is refused.
    """
    (vector,) = simplify([vector])
    variables = [variable for group in groups for variable in group]
    linear_inputs = _prove(vector, variables, subject)
    zeros = {variable: constant(np.zeros(variable.shape)) for variable in variables}
    matrices = []
    for group in groups:
        columns = [
            _linear_part(vector, linear_inputs, {variable: constant(unit.reshape(variable.shape))})
            for variable in group
            for unit in np.eye(variable.size)
        ]
        matrices.append(stack(columns) if columns else constant(np.zeros((vector.size, 0))))
    offset, *matrices = simplify([*substitute([vector], zeros), *matrices])
    return offset, matrices


def is_affine(vector: Node, variables: Sequence[Node]) -> bool:
    try:
        _prove(simplify([vector])[0], list(variables), "")
    except NotApplicableError:
        return False
    return True


def affine_signals(output: Node, variables: Sequence[Node]) -> list[Node]:
    """Few affine functions of the variables, through which alone `output` depends on them."""
    dependent, affine, frontier = set(variables), set(variables), []
    for node in toposort([output]):
        moving = {i for i, parent in enumerate(node.inputs) if parent in dependent}
        dependent.update([node] if moving else [])
        parents = [node.inputs[i] for i in sorted(moving)]
        if moving and affine.issuperset(parents) and _linear_choice(node, moving):
            affine.add(node)
        else:
            frontier += [parent for parent in parents if parent in affine]

    def source(node: Node) -> Node:
        """A shifted, scaled or repeated copy says no more than its original."""
        while len(parents := dependent.intersection(node.inputs)) == 1:
            if (parent := parents.pop()).size > node.size:
                break
            node = parent
        return node

    signals = list(dict.fromkeys(map(source, frontier + [output] * (output in affine))))
    used = [variable for variable in variables if variable in toposort([output])]
    return min(signals, used, key=lambda nodes: sum(node.size for node in nodes))


def _linear_choice(node: Node, moving: set[int]) -> set[int] | None:
    """A set of inputs in which the operation is linear, and which has all of those that move."""
    is_linear = node.op in _LINEAR or (node.op == "reduce" and node.attribute == "add")
    options = [set(range(len(node.inputs)))] if is_linear else _LINEAR_IN.get(node.op, [])
    return next((option for option in options if moving <= option), None)


def _prove(vector: Node, variables: list[Node], subject: str) -> dict[Node, set[int]]:
    """For each node that depends on the variables, the inputs in which it is linear."""
    dependent, linear_inputs = set(variables), {}
    for node in toposort([vector], stop=set(variables).__contains__):
        moving = {i for i, parent in enumerate(node.inputs) if parent in dependent}
        if node in dependent or not moving:
            continue
        if (chosen := _linear_choice(node, moving)) is None:
            name = node.attribute.name if node.op == "call" else node.op
            raise NotApplicableError(f"{subject} is not linear (the operation {name!r})")
        dependent.add(node)
        linear_inputs[node] = chosen
    return linear_inputs


def _linear_part(vector: Node, linear_inputs: dict[Node, set[int]], seed: dict[Node, Node]) -> Node:
    def zero(node: Node) -> Node:
        return constant(np.zeros(node.shape))

    tangents = dict(seed)
    for node, linear in linear_inputs.items():
        if any(node.inputs[i] in tangents for i in linear):
            inputs = [
                tangents.get(parent) or zero(parent) if i in linear else parent
                for i, parent in enumerate(node.inputs)
            ]
            tangents[node] = broadcast(rebuild(node, inputs), node.shape)
    return tangents.get(vector) or zero(vector)
