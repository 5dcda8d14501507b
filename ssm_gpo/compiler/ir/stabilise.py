"""Rewrites that keep an expression accurate far out in the tails, as PyTensor's own do.

Each takes the inputs of an operation, and gives None where it does not apply.
"""

import functools
import operator
from collections.abc import Callable

import numpy as np

from ssm_gpo.compiler.ir.algebra import broadcast, logsumexp, stack, take, where
from ssm_gpo.compiler.ir.graph import Node, apply, constant, gather

# Each Bessel function overflows where this scaled form of it does not.
_SCALED = {"i0": "i0e", "i1": "i1e", "iv": "ive"}
# A product is searched this deep for factors that cancel. It bounds the work on repeated squares.
_PRODUCT_DEPTH = 6
# The same for a sum. PyMC's binomial coefficients nest four deep.
_SUM_DEPTH = 4


def negated(a: Node) -> Node:
    return a.inputs[0] if a.op == "neg" else -a


def _one_minus(a: Node) -> Node | None:
    if a.op == "sigmoid":
        return apply("sigmoid", negated(a.inputs[0]))
    if a.op == "exp":
        return -apply("expm1", *a.inputs)
    if a.op == "div" and (rest := _other(a.inputs[1], "add", lambda x: x is a.inputs[0])):
        # Of a / (a + b). Unlike b / (a + b), this holds at an infinite b too.
        return 1.0 / (1.0 + a.inputs[0] / rest)
    if z := _of_half_erfc(a):
        return 0.5 * apply("erfc", negated(z))
    if a.op == "gather" and len(a.inputs) == 1 and (inner := _one_minus(a.inputs[0])):
        return gather([broadcast(inner, a.inputs[0].shape)], a.attribute)
    other = {"erf": "erfc", "erfc": "erf"}.get(a.op)
    return apply(other, *a.inputs) if other else None


def _of_half_erfc(node: Node) -> Node | None:
    """The z of erfc(z) / 2, which is how PyMC writes the normal CDF at -sqrt(2) z."""
    twice = _other(node, "mul", lambda x: x.equals(0.5))
    return twice.inputs[0] if twice and twice.op == "erfc" else None


def _sub(a: Node, b: Node) -> Node | None:
    if a.equals(1):
        return _one_minus(b)
    if b.equals(1):
        result = _one_minus(a)
        return result and negated(result)
    if a.op == b.op == "gather" and (x := _logit(a)) and (y := _logit(b)):
        # The probabilities of an ordinal model, as differences of a logistic CDF.
        upper, lower = apply("max", x, y), apply("min", x, y)
        size = apply("sigmoid", upper) * apply("sigmoid", -lower) * -apply("expm1", lower - upper)
        # At a tie a - b is zero too, and has the right derivatives.
        return where(apply("eq", x, y), a - b, where(x < y, -size, size))
    return None


def _logit(node: Node) -> Node | None:
    """Of a node that is gathered from sigmoids, and perhaps from zeros and ones."""
    if not any(part.op == "sigmoid" for part in node.inputs):
        return None
    logits = []
    for part in node.inputs:
        if part.op == "sigmoid":
            logits.append(part.inputs[0])
        elif part.equals(0) or part.equals(1):
            logits.append(constant(np.where(part.attribute, np.inf, -np.inf)))
        else:
            return None
    return gather(logits, node.attribute)


def _add(a: Node, b: Node) -> Node | None:
    for first, second in ((a, b), (b, a)):
        if first.equals(-1):
            return _sub(second, -first)
        if first.equals(1) and second.op == "erf":
            return apply("erfc", negated(second.inputs[0]))
        if first.equals(1) and second.op == "neg":
            return _one_minus(second.inputs[0])
    return None


def _exponent(node: Node) -> Node | None:
    """The logarithm of a node that is an exponential, or a sum of them."""
    if node.op == "exp":
        return node.inputs[0]
    if node.op == "take":
        table = _exponent(node.inputs[0])
        return table and take(table, node.inputs[1])
    is_sum = node.op == "add" or (node.op == "reduce" and node.attribute == "add")
    if not is_sum and node.op != "gather":
        return None
    if node.op == "add" and (term := _beside_one(node)) and (exponent := _exponent(term)):
        return apply("softplus", exponent)
    parts = [part for parent in node.inputs if (part := _exponent(parent)) is not None]
    if len(parts) < len(node.inputs):
        return None
    if node.op == "gather":
        return gather(parts, node.attribute)
    return logsumexp(stack(parts) if node.op == "add" else parts[0])


def _beside_one(node: Node) -> Node | None:
    """The x of 1 + x."""
    return _other(node, "add", lambda x: x.equals(1))


def _other(node: Node, op: str, is_known: Callable[[Node], bool]) -> Node | None:
    """If the node is this operation on a known operand, its other operand."""
    pairs = (node.inputs, node.inputs[::-1]) if node.op == op else ()
    return next((second for first, second in pairs if is_known(first)), None)


def _log(a: Node) -> Node | None:
    if (exponent := _exponent(a)) is not None:
        return exponent
    if a.op == "sigmoid":
        return -apply("softplus", negated(a.inputs[0]))
    if a.op == "erfc":
        return apply("logerfc", *a.inputs)
    if a.op in _SCALED:
        return apply("log", apply(_SCALED[a.op], *a.inputs)) + apply("abs", a.inputs[-1])
    if a.op == "neg" and a.inputs[0].op == "expm1":
        return apply("log1mexp", a.inputs[0].inputs[0])
    if a.op == "square":
        size = a.inputs[0]
        return 2.0 * (_exponent(size) or apply("log", apply("abs", size)))
    if a.op == "sqrt" and (inner := _log(a.inputs[0])):
        return 0.5 * inner
    if term := _beside_one(a):
        return _log1p(term) or apply("log1p", term)
    if a.op == "sub":
        return _log_of_difference(*a.inputs)
    return _log_of_product(a) if a.op in ("mul", "div") else None


def _log_of_difference(a: Node, b: Node) -> Node | None:
    if a.equals(1):
        return apply("log1p", negated(b))
    if a.op == b.op == "exp":
        (x,), (y,) = a.inputs, b.inputs
        return x + apply("log1mexp", where(y <= -np.inf, y, y - x))
    return None


def _log_of_product(a: Node) -> Node | None:
    first, second = a.inputs
    if a.op == "div" and _is_positive(first) and second.op == "exp":
        return apply("log", first) - second.inputs[0]
    if a.op == "div":
        inner = _log(first) if _is_positive(second) else None
        return inner and inner - apply("log", second)
    for factor, other in ((first, second), (second, first)):
        is_apart = factor.level < other.level or factor.op in ("kve", "ive")
        is_worth = _is_positive(factor) or (other.op == "exp" and is_apart)
        if is_worth and (inner := _log(other)):
            return apply("log", factor) + inner
    return None


def _is_positive(node: Node) -> bool:
    return node.op == "constant" and bool(np.all((node.attribute > 0) & (node.attribute < np.inf)))


def _log1p(a: Node) -> Node | None:
    if a.op == "neg" and a.inputs[0].op == "sigmoid":
        return -apply("softplus", a.inputs[0].inputs[0])
    if a.op == "neg" and a.inputs[0].op == "exp":
        return apply("log1mexp", a.inputs[0].inputs[0])
    if a.op == "neg" and (z := _of_half_erfc(a.inputs[0])):
        return apply("log_ndtr", z * np.sqrt(2.0))
    if a.op == "expm1":
        return a.inputs[0]
    return apply("softplus", a.inputs[0]) if a.op == "exp" else None


def _sqrt(a: Node) -> Node | None:
    if a.op == "square":
        return apply("abs", *a.inputs)
    return apply("exp", a.inputs[0] * 0.5) if a.op == "exp" else None


def _factors(node: Node, depth: int = _PRODUCT_DEPTH) -> list[Node]:
    if node.op == "neg" and depth:
        return [constant(-1.0), *_factors(node.inputs[0], depth - 1)]
    if node.op != "mul" or not depth:
        return [node]
    return [factor for parent in node.inputs for factor in _factors(parent, depth - 1)]


def _product(factors: list[Node]) -> Node:
    ordered = sorted((x for x in factors if x.shape or not x.equals(1)), key=lambda x: x.level)
    return functools.reduce(operator.mul, ordered) if ordered else constant(1.0)


def _are_opposite(a: Node, b: Node) -> bool:
    return negated(a) is b or negated(b) is a


def _pair_times(a: Node, b: Node) -> Node | None:
    for first, second in ((a, b), (b, a)):
        if first.op == "exp" and second.op == "sigmoid":
            return apply("sigmoid", *first.inputs) if _are_opposite(*a.inputs, *b.inputs) else None
    return apply("exp", a.inputs[0] + b.inputs[0]) if a.op == b.op == "exp" else None


def _pair_over(a: Node, b: Node) -> Node | None:
    if a.op == b.op == "sigmoid" and _are_opposite(*a.inputs, *b.inputs):
        return apply("exp", *a.inputs)
    if a.op == "exp" and _beside_one(b) is a:
        return apply("sigmoid", *a.inputs)
    above, below = _exponent(a) if a.op in ("exp", "gather") else None, _exponent(b)
    return above and below and apply("exp", above - below)


def _cancelled(
    left: Node, right: Node, combine: Callable[[Node, Node], Node | None]
) -> tuple[list[Node], list[Node]] | None:
    """The factors of both, with the first pair that combines moved to the left as one."""
    lefts, rights = _factors(left), _factors(right)
    for i, j in np.ndindex(len(lefts), len(rights)):
        if (pair := combine(lefts[i], rights[j])) is not None:
            return [*lefts[:i], pair, *lefts[i + 1 :]], rights[:j] + rights[j + 1 :]
    return None


def _mul(a: Node, b: Node) -> Node | None:
    factors = _cancelled(a, b, _pair_times)
    return factors and _product(factors[0] + factors[1])


def _div(a: Node, b: Node) -> Node | None:
    if factors := _cancelled(a, b, _pair_over):
        above, below = map(_product, factors)
        return above / below if factors[1] else above
    term = _beside_one(b)
    if term is not None and term.op == "exp":
        return _product([a, apply("sigmoid", negated(term.inputs[0]))])
    return None


def _terms(node: Node, depth: int = _SUM_DEPTH) -> list[tuple[int, Node]]:
    """Those of a sum, each with its sign."""
    if node.op not in ("add", "sub") or not depth:
        return [(1, node)]
    first, second = (_terms(parent, depth - 1) for parent in node.inputs)
    return first + [(-sign if node.op == "sub" else sign, term) for sign, term in second]


def _gammaln(a: Node) -> Node | None:
    """A binomial coefficient has arguments such as (y + n - 1) - y + 1, which lose a small n."""
    terms, kept = _terms(a), list[tuple[int, Node]]()
    for sign, term in terms:
        term = constant(1.0) if term.equals(1) else term
        if (-sign, term) in kept:
            kept.remove((-sign, term))
        else:
            kept.append((sign, term))
    if len(kept) == len(terms) or not kept:
        return None
    parts = sorted((x if sign > 0 else -x for sign, x in kept), key=lambda x: x.level)
    return apply("gammaln", functools.reduce(operator.add, parts))


RULES: dict[str, Callable[..., Node | None]] = {
    "add": _add,
    "sub": _sub,
    "mul": _mul,
    "div": _div,
    "sqrt": _sqrt,
    "log": _log,
    "log1p": _log1p,
    "gammaln": _gammaln,
}
