"""Distributions with finitely many values, as branches to sum over in place of draws.

Each rule takes the number of a branch and the distribution's arguments. It gives the value on that
branch, how many branches there are, and that one's probability.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ssm_gpo._types import Shape
from ssm_gpo.compiler.ir.algebra import broadcast, flatten, reduce, reshape, take, where
from ssm_gpo.compiler.ir.graph import Level, Node, apply, constant, placeholder
from ssm_gpo.compiler.program import Fork

Branch = tuple[Node, Node | float, Node]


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


def branched(
    name: str, arguments: Sequence[Node], valid: Node, shape: Shape
) -> tuple[Node, list[Fork]]:
    """With invalid arguments the first branch is sure, so an unused draw costs no probability."""
    numbers = [placeholder((), Level.PARTICLE) for _ in np.ndindex(shape)]
    k = reshape(flatten(numbers), shape)
    value, count, mass = RULES[name](k, *arguments)
    counts, masses = (
        flatten([broadcast(x, shape)]) for x in (constant(count), where(valid, mass, k <= 0.0))
    )
    return value, [Fork(number, counts[i], masses[i]) for i, number in enumerate(numbers)]
