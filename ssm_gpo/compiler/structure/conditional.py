"""Prove that some states are linear Gaussian, given the others and the rest of the noise."""

from dataclasses import dataclass

from ssm_gpo._errors import NotApplicableError
from ssm_gpo.compiler.ir.algebra import flatten
from ssm_gpo.compiler.ir.graph import Node, depends_on, noise_of
from ssm_gpo.compiler.ir.simplify import simplify
from ssm_gpo.compiler.program import Graphs, Sampler
from ssm_gpo.compiler.structure.affine import is_affine
from ssm_gpo.compiler.structure.gaussian import (
    LinearGaussian,
    is_normal,
    linear_law,
    normal_observation,
)


@dataclass(frozen=True)
class LinearPart:
    """The laws' coefficients may depend on the other states, and on draws that particles make."""

    names: list[str]
    start: LinearGaussian
    move: LinearGaussian
    seen: LinearGaussian


def linear_part(program: Graphs) -> LinearPart:
    """Each state brings along all that it feeds. The largest such groups are tried first."""
    normal_observation(program)
    groups = [_with_dependents(program, name) for name in program.states]
    groups.sort(key=lambda group: -sum(program.states[name].size for name in group))
    found, taken, obstacles = None, set[str](), []
    for group in (group for group in groups if not group <= taken):
        try:
            found = _prove(program, [x for x in program.states if x in group | taken], group)
            taken |= group
        except NotApplicableError as obstacle:
            obstacles.append(str(obstacle))
    if found is None:
        raise NotApplicableError(f"no state is linear Gaussian given the others: {obstacles[-1]}")
    return found


def _with_dependents(program: Graphs, first: str) -> set[str]:
    group, moved = {first}, program.transition.values
    for _ in program.states:
        sources = [program.states[name] for name in group]
        group |= {name for name, node in moved.items() if depends_on([node], sources)}
    return group


def _prove(program: Graphs, names: list[str], added: set[str]) -> LinearPart:
    states, laws, is_noisy = [program.states[name] for name in names], [], False
    for role, sampler, variables in (
        ("initial", program.initial, []),
        ("transition", program.transition, states),
    ):
        own = Sampler({name: sampler.values[name] for name in names}, sampler.valid)
        others = [node for name, node in sampler.values.items() if name not in names]
        noise = _linear_noise(flatten(list(own.values.values())), variables, [*others, own.valid])
        laws.append(linear_law(role, own, variables, noise))
        is_noisy |= depends_on([sampler.values[name] for name in added], noise)
    if not is_noisy:
        raise NotApplicableError("the linear states have no Gaussian noise of their own")
    laws.append(linear_law("observation", normal_observation(program), states))
    return LinearPart(names, *laws)


def _linear_noise(vector: Node, variables: list[Node], elsewhere: list[Node]) -> list[Node]:
    """The normal draws that can be integrated out. Particles make the others."""
    shared, chosen = {x.attribute for x in noise_of(simplify(elsewhere))}, list[Node]()
    for draw in reversed(noise_of([vector])):
        is_free = is_normal(draw) and draw.attribute not in shared
        if is_free and is_affine(vector, [*variables, *chosen, draw]):
            chosen.append(draw)
    return chosen
