"""Discrete distributions, as branches to sum over in place of draws.

Each of `RULES` takes the number of a branch and the distribution's arguments. It gives the value on
that branch, how many branches there are, and that one's probability. Any other distribution of
counts needs only its support, which may be infinite, since PyMC's `logp` gives the probabilities.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ssm_gpo._errors import NotApplicableError
from ssm_gpo._types import Shape
from ssm_gpo.compiler.ir.algebra import broadcast, flatten, reduce, reshape, take, where
from ssm_gpo.compiler.ir.graph import Level, Node, apply, constant, placeholder
from ssm_gpo.compiler.lowering.conditions import Conditions, conjunction, fitted
from ssm_gpo.compiler.program import MAX_FORKS, Fork
from ssm_gpo.spec.graphs.questions import is_discrete, library_name

Branch = tuple[Node, Node | float, Node]
# The least and the greatest value.
Support = tuple[Node | float, Node | float]
# A `walk.Lowering`, which calls this module.
Lowering = Any


def _categorical(k: Node, p: Node) -> Branch:
    count = p.shape[-1]
    return k, count, take(p, p.positions[..., 0] + k) / reduce("add", p)


def _binomial(k: Node, n: Node, p: Node) -> Branch:
    n = apply("floor", n)
    whole, first, rest = (apply("gammaln", x + 1.0) for x in (n, k, n - k))
    hits = where(k > 0.0, k * apply("log", p), 0.0)
    misses = where(k < n, (n - k) * apply("log1p", -p), 0.0)
    return k, n + 1.0, apply("exp", whole - first - rest + hits + misses)


RULES: dict[str, Callable[..., Branch]] = {
    "BernoulliRV": lambda k, p: (k, 2, where(k, p, 1.0 - p)),
    "BinomialRV": _binomial,
    "CategoricalRV": _categorical,
    "DiscreteUniformRV": lambda k, a, b: (a + k, b - a + 1.0, 1.0 / (b - a + 1.0)),
}

# From the distribution's arguments. A value within the support may still be impossible.
_SUPPORTS: dict[str, Callable[..., Support]] = {
    "BetaBinomialRV": lambda n, _alpha, _beta: (0.0, n),
    "BinomialRV": lambda n, _p: (0.0, n),
    "DiscreteWeibullRV": lambda _q, _beta: (0.0, np.inf),
    "GeometricRV": lambda _p: (1.0, np.inf),
    "HyperGeometricRV": lambda _good, _bad, n: (0.0, n),
    "NegBinomialRV": lambda _n, _p: (0.0, np.inf),
    "PoissonRV": lambda _mean: (0.0, np.inf),
}


def branched(
    name: str, arguments: Sequence[Node], valid: Node, shape: Shape
) -> tuple[Node, list[Fork]]:
    """A draw of this `shape` by one of `RULES`, with a fork for each element."""
    numbers, k = _numbers(shape)
    value, count, mass = RULES[name](k, *arguments)
    return value, _forks(numbers, k, count, mass, valid)


def support(lowering: Lowering, node: Any) -> Support | None:
    """Of a distribution of counts that has none of `RULES`. None for any other PyTensor node."""
    name = library_name(node.op)
    if name == "TruncatedRV":
        base = node.op.base_rv_op.make_node(*node.inputs[:-2])
    elif name == "CensoredRV":
        base = node.inputs[0].owner
    else:
        return None if name in RULES else _plain_support(lowering, node)
    whole, bounds = _plain_support(lowering, base), node.inputs[-2:]
    lower, upper = limits = [lowering.value(bound) for bound in bounds]
    if whole is None or not all(map(_is_whole, bounds, limits)):
        return None
    # Censoring moves even a support that is all on one side of the bounds to within them.
    least, greatest = (apply("min", apply("max", end, lower), upper) for end in whole)
    return least, greatest


def branched_by_logp(
    lowering: Lowering, variable: Any, ends: Support, shape: Shape
) -> tuple[Node, list[Fork], Conditions]:
    """A draw of `variable`, whose support has these `ends`; its forks; and its conditions."""
    if math.prod(shape) > MAX_FORKS:
        raise NotApplicableError(f"there is a draw of over {MAX_FORKS} counts")
    numbers, k = _numbers(shape)
    least, greatest = map(constant, ends)
    value, symbol = least + k, pt.tensor(dtype="int64", shape=shape)
    lowering.bind(symbol, value)
    logp = pm.logp(variable, symbol, warn_rvs=False)
    conditions = fitted(lowering.conditions([logp]), shape)
    mass = apply("exp", lowering.value(logp))
    count = greatest - least + 1.0
    return value, _forks(numbers, k, count, mass, conjunction(conditions)), conditions


def _plain_support(lowering: Lowering, node: Any) -> Support | None:
    rule = _SUPPORTS.get(library_name(node.op))
    return rule(*map(lowering.value, node.op.dist_params(node))) if rule else None


def _is_whole(bound: Any, value: Node) -> bool:
    """PyMC's `logp` is that of its draws only if the bounds are whole numbers, or infinite."""
    if value.op == "constant":
        return np.array_equal(value.attribute, np.floor(value.attribute))
    return is_discrete(bound)


def _numbers(shape: Shape) -> tuple[list[Node], Node]:
    """For each element an input, the number of its branch; and all of those in the `shape`."""
    numbers = [placeholder((), Level.PARTICLE) for _ in np.ndindex(shape)]
    return numbers, reshape(flatten(numbers), shape)


def _forks(
    numbers: list[Node], k: Node, count: Node | float, mass: Node, valid: Node
) -> list[Fork]:
    """With invalid arguments the first branch is sure, so an unused draw costs no probability."""
    counts, masses = (
        flatten([broadcast(x, k.shape)]) for x in (constant(count), where(valid, mass, k <= 0.0))
    )
    return [Fork(number, counts[i], masses[i]) for i, number in enumerate(numbers)]
