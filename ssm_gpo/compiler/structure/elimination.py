"""An order for the draws of a step, in which each stage has little to pass on to the next."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from ssm_gpo._errors import NotApplicableError
from ssm_gpo.compiler.ir.algebra import all_of, where
from ssm_gpo.compiler.ir.graph import (
    Level,
    Node,
    constant,
    depends_on,
    placeholder,
    substitute,
    toposort,
)
from ssm_gpo.compiler.program import MAX_FORKS, Fork, Sampler


def in_stages(sampler: Sampler) -> Sampler:
    """The same sampler. It has one fork for each stage, and those make all its checks."""
    if len(sampler.forks) > MAX_FORKS:
        raise NotApplicableError(f"there are over {MAX_FORKS} draws in a step")
    forks = [_before(fork, sampler.forks[i + 1 :]) for i, fork in enumerate(sampler.forks)]
    # A draw such as that of the recruits comes last, so that the survivors' stage need not keep it.
    ordered = sorted(forks, key=lambda fork: _stands_alone(fork, forks))
    values = {name: _summed_in_order(x, ordered) for name, x in sampler.values.items()}
    return Sampler(values, constant(True), tuple(_with_checks(ordered, sampler.valid)))


def _before(fork: Fork, later: Sequence[Fork]) -> Fork:
    """An element of a vector is computed with the later ones, but does not depend on them."""
    zeros = {x.number: constant(0.0) for x in later}
    return Fork(fork.number, *substitute([fork.count, fork.mass], zeros))


def _stands_alone(fork: Fork, forks: Sequence[Fork]) -> bool:
    """Whether it reads no state and no other draw, and no other draw reads it."""
    read = (x for x in toposort([fork.count, fork.mass]) if x.op == "input" and x.is_batched)
    others = [x for other in forks if other is not fork for x in (other.count, other.mass)]
    return set(read) <= {fork.number} and not depends_on(others, [fork.number])


def _summed_in_order(value: Node, forks: Sequence[Fork]) -> Node:
    """With the terms of a sum in the order of their draws, a stage keeps only the sum so far."""
    (sign, total), *rest = sorted(_terms(value, 1.0), key=lambda term: _place(term[1], forks))
    total = total if sign > 0 else -total
    for sign, term in rest:
        total = total + term if sign > 0 else total - term
    return total


def _terms(node: Node, sign: float) -> Iterator[tuple[float, Node]]:
    if node.op in ("add", "sub") and node.is_batched:
        yield from _terms(node.inputs[0], sign)
        yield from _terms(node.inputs[1], sign if node.op == "add" else -sign)
    else:
        yield sign, node


def _place(node: Node, forks: Sequence[Fork]) -> int:
    """How many of the forks must come before it."""
    read = set(toposort([node]))
    return max((i + 1 for i, fork in enumerate(forks) if fork.number in read), default=0)


def _with_checks(forks: Sequence[Fork], valid: Node) -> list[Fork]:
    """The forks, and between them the checks of arguments, as forks with a single branch.

    Each check comes as early as it can, so that what it reads need not be kept.
    """
    conditions: dict[int, list[Node]] = {} if forks else {0: []}
    for condition in _conjuncts(valid):
        conditions.setdefault(_place(condition, forks), []).append(condition)
    stages = [replace(x, mass=where(x.number < x.count, x.mass, 0.0)) for x in forks]
    for place in sorted(conditions, reverse=True):
        mass = where(all_of(conditions[place]), 1.0, 0.0)
        stages.insert(place, Fork(placeholder((), Level.PARTICLE), constant(1.0), mass))
    return stages


def _conjuncts(condition: Node) -> Iterator[Node]:
    if condition.op == "and":
        for part in condition.inputs:
            yield from _conjuncts(part)
    else:
        yield condition
