"""Recognise a hierarchical prior, whose effects a fit should integrate out and not maximise."""

from typing import NamedTuple

from pytensor.graph.traversal import ancestors

from ssm_gpo.compiler.ir.graph import Level, Node, toposort
from ssm_gpo.compiler.model import CompiledModel
from ssm_gpo.spec.graphs.questions import distribution, library_name


class Hierarchy(NamedTuple):
    effect: str
    hyperparameters: list[str]


def hierarchies(compiled: CompiledModel) -> list[Hierarchy]:
    """Vectors with parameters in their prior, or as a factor, that the data see in no other way."""
    variables, nodes, found = compiled.variables, compiled.parameters, []
    outputs = [compiled.exact_graph, *(x for own in compiled.programs for x in own.graphs())]
    is_panel = any(program.panel for program in compiled.programs)
    for name in (name for name, node in nodes.items() if node.size > 1):
        reached = set(ancestors(variables[name].owner.inputs, blockers=variables.values()))
        parents, products = {nodes[k] for k, x in variables.items() if x in reached}, set[Node]()
        if not parents and is_panel and _is_standard(compiled, name):
            products = _products(toposort(outputs), nodes[name])
            parents = {x for x in toposort(products) if x.size < nodes[name].size}
        parents -= set(toposort(outputs, stop=products.__contains__))
        if names := [other for other, node in nodes.items() if node in parents]:
            found.append(Hierarchy(name, names))
    return found


def _is_standard(compiled: CompiledModel, name: str) -> bool:
    owner = distribution(compiled.variables[name])
    if library_name(owner.op) != "NormalRV":
        return False
    mean, scale = map(compiled.lowering(compiled.parameters).value, owner.op.dist_params(owner))
    return mean.equals(0) and scale.equals(1)


def _products(graph: list[Node], source: Node) -> set[Node]:
    """Where the elements of `source` are multiplied by what changes with parameters alone."""
    copies, products = {source}, set()
    for node in graph:
        if node.op in ("gather", "take") and node.inputs[0] in copies:
            copies.add(node)
        elif node.op in ("mul", "matmul") and node.level == Level.PARAMETER:
            products.update([] if copies.isdisjoint(node.inputs) else [node])
    return products
