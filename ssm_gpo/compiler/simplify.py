"""Rewrites that make a graph cheaper, or keep it accurate far out in the tails."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ssm_gpo.compiler.algebra import broadcast, logsumexp, stack
from ssm_gpo.compiler.graph import Level, Node, apply, constant, gather, rebuild, toposort

# A NaN in any input of these is a NaN in the output.
_NAN_CARRIERS = {"add", "sub", "mul", "div", "neg", "square", "sqrt", "abs", "exp", "log", "log1p"}


def simplify(outputs: Sequence[Node]) -> list[Node]:
    copies: dict[Node, Node] = {}
    for node in toposort(outputs):
        copies[node] = _rewritten(rebuild(node, [copies[parent] for parent in node.inputs]))
    return [copies[node] for node in outputs]


def split_by_level(log_weight: Node) -> tuple[Node, Node]:
    """A scalar sum as the part that differs between particles and the part that they share."""
    varying, shared = constant(0.0), constant(0.0)
    pending = [("add", log_weight)]
    while pending:
        sign, node = pending.pop()
        if not node.is_batched:
            shared = apply(sign, shared, node)
        elif node.op in ("add", "sub"):
            opposite = "sub" if sign == "add" else "add"
            pending += [(sign if node.op == "add" else opposite, node.inputs[1])]
            pending += [(sign, node.inputs[0])]
        elif _is_shared_guard(node):
            condition, value, _ = node.inputs
            pending += [(sign, apply("where", condition, 0.0, -np.inf)), (sign, value)]
        else:
            varying = apply(sign, varying, node)
    varying, shared = simplify([varying, shared])
    return varying, shared


def carries_nan(output: Node, source: Node) -> bool:
    """Whether `output` is sure to be NaN, or -inf, when the scalar `source` is NaN."""
    carriers = {source}
    for node in toposort([output]):
        is_guard = node.op == "where" and node.inputs[2].equals(-np.inf)
        parents = node.inputs[1:2] if is_guard else node.inputs if node.op in _NAN_CARRIERS else ()
        if not carriers.isdisjoint(parents):
            carriers.add(node)
    return output in carriers


def _is_shared_guard(node: Node) -> bool:
    """where(valid, x, -inf) may be x + where(valid, 0, -inf), since NaN is also zero weight."""
    return node.op == "where" and not node.inputs[0].is_batched and node.inputs[2].equals(-np.inf)


def _rewritten(node: Node) -> Node:
    rule = _RULES.get(node.op)
    result = rule(*node.inputs) if rule else None
    return node if result is None else broadcast(result, node.shape)


def _simple(name: str, *arguments: Node | float) -> Node:
    return _rewritten(apply(name, *arguments))


def _add(a: Node, b: Node) -> Node | None:
    return b if a.equals(0) else a if b.equals(0) else None


def _sub(a: Node, b: Node) -> Node | None:
    if b.equals(0):
        return a
    if a.equals(0):
        return _simple("neg", b)
    if a.equals(1) and b.op == "sigmoid":
        return apply("sigmoid", _simple("neg", b.inputs[0]))
    if a.equals(1) and b.op == "exp":
        return -apply("expm1", b.inputs[0])
    return None


def _neg(a: Node) -> Node | None:
    if a.op == "mul" and a.inputs[1].level < a.inputs[0].level:
        return a.inputs[0] * -a.inputs[1]
    return a.inputs[0] if a.op == "neg" else None


def _mul(a: Node, b: Node) -> Node | None:
    return b if a.equals(1) else a if b.equals(1) else None


def _div(a: Node, b: Node) -> Node | None:
    # Only a power of two has an exact reciprocal, and floor(t / 7) must stay exact.
    if b.op == "constant" and b.size == 1 and math.frexp(b.attribute.item())[0] == 0.5:
        return _simple("mul", a, 1.0 / b)
    return None


def _pow(a: Node, b: Node) -> Node | None:
    powers: dict[float, Callable[[], Node]] = {
        1: lambda: a,
        2: lambda: apply("square", a),
        3: lambda: apply("square", a) * a,
        4: lambda: apply("square", apply("square", a)),
        0.5: lambda: _simple("sqrt", a),
        -1: lambda: 1.0 / a,
        -2: lambda: 1.0 / apply("square", a),
    }
    return next((power() for exponent, power in powers.items() if b.equals(exponent)), None)


def _sqrt(a: Node) -> Node | None:
    return apply("exp", a.inputs[0] * 0.5) if a.op == "exp" else None


def _exponent(node: Node) -> Node | None:
    """The logarithm of a node that is an exponential, or a sum of them."""
    if node.op == "exp":
        return node.inputs[0]
    is_sum = node.op == "add" or (node.op == "reduce" and node.attribute == "add")
    if not is_sum and node.op != "gather":
        return None
    parts = [part for parent in node.inputs if (part := _exponent(parent)) is not None]
    if len(parts) < len(node.inputs):
        return None
    if node.op == "gather":
        return gather(parts, node.attribute)
    return logsumexp(stack(parts) if node.op == "add" else parts[0])


def _log(a: Node) -> Node | None:
    if (exponent := _exponent(a)) is not None:
        return exponent
    if a.op == "sigmoid":
        return -apply("softplus", _simple("neg", a.inputs[0]))
    if a.op == "neg" and a.inputs[0].op == "expm1":
        return apply("log1mexp", a.inputs[0].inputs[0])
    if a.op in ("add", "mul"):
        for first, second in (a.inputs, a.inputs[::-1]):
            if a.op == "add" and first.equals(1):
                return _simple("log1p", second)
            if a.op == "mul" and second.op == "exp" and first.level < second.level:
                return apply("log", first) + second.inputs[0]
    return None


def _log1p(a: Node) -> Node | None:
    if a.op == "neg" and a.inputs[0].op == "sigmoid":
        return -apply("softplus", a.inputs[0].inputs[0])
    return apply("softplus", a.inputs[0]) if a.op == "exp" else None


def _positive(a: Node, b: Node) -> Node | None:
    if b.equals(0) and a.op == "mul":
        for first, second in (a.inputs, a.inputs[::-1]):
            if second.op == "exp" and first.level < Level.PARTICLE:
                return first > 0.0
    return constant(True) if b.equals(0) and a.op == "exp" else None


def _and(a: Node, b: Node) -> Node | None:
    return b if a.equals(True) else a if b.equals(True) or a is b else None


def _where(condition: Node, a: Node, b: Node) -> Node | None:
    return a if condition.equals(True) or a is b else b if condition.equals(False) else None


_RULES: dict[str, Callable[..., Node | None]] = {
    "add": _add,
    "sub": _sub,
    "neg": _neg,
    "mul": _mul,
    "div": _div,
    "pow": _pow,
    "sqrt": _sqrt,
    "log": _log,
    "log1p": _log1p,
    "gt": _positive,
    "and": _and,
    "where": _where,
}
