"""Recognise a hierarchical prior, whose effects a fit should integrate out and not maximise."""

from typing import NamedTuple

from pytensor.graph.traversal import ancestors

from ssm_gpo.compiler.ir.graph import Level, Node, toposort
from ssm_gpo.compiler.model import CompiledModel

# Their arguments are the bounds of the support, which may be other parameters as a constraint.
_BOUNDED = ("uniform",)


class Hierarchy(NamedTuple):
    effect: str
    hyperparameters: list[str]


def hierarchies(compiled: CompiledModel) -> list[Hierarchy]:
    """Vectors whose prior has other parameters in it, or that are a standard normal times one."""
    variables, found = compiled.variables, []
    names = {node: name for name, node in compiled.parameters.items()}
    graph = toposort(x for program in compiled.programs for x in program.graphs())
    for name, variable in variables.items():
        node, op = compiled.parameters[name], variable.owner.op
        if node.size < 2 or op.name in _BOUNDED:
            continue
        reached = set(ancestors(variable.owner.inputs, blockers=variables.values()))
        parents = [other for other, x in variables.items() if x in reached]
        is_panel = any(program.panel for program in compiled.programs)
        if not parents and is_panel and _is_standard(compiled, name):
            scales = toposort(_factors(graph, node))
            parents = [names[x] for x in scales if x in names and x.size < node.size]
        if parents:
            found.append(Hierarchy(name, parents))
    return found


def _is_standard(compiled: CompiledModel, name: str) -> bool:
    owner = compiled.variables[name].owner
    if owner.op.name != "normal":
        return False
    mean, scale = map(compiled.lowering(compiled.parameters).value, owner.op.dist_params(owner))
    return mean.equals(0) and scale.equals(1)


def _factors(graph: list[Node], source: Node) -> list[Node]:
    """What the elements of `source` are multiplied by, if that changes with parameters alone."""
    copies, factors = {source}, []
    for node in graph:
        if node.op in ("gather", "take") and node.inputs[0] in copies:
            copies.add(node)
        elif node.op in ("mul", "matmul") and not copies.isdisjoint(node.inputs):
            factors += [x for x in node.inputs if x not in copies and x.level == Level.PARAMETER]
    return factors
