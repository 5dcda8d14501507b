"""Rewrites that make a graph cheaper. `simplify` also applies those of `stabilise.py`."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ssm_gpo.compiler.ir import stabilise
from ssm_gpo.compiler.ir.algebra import broadcast
from ssm_gpo.compiler.ir.graph import Node, apply, constant, make, rebuild, toposort

# A NaN in any input of these is a NaN in the output.
_NAN_CARRIERS = {"add", "sub", "mul", "div", "neg", "square", "sqrt", "abs", "exp", "log", "log1p"}


def simplify(outputs: Sequence[Node]) -> list[Node]:
    copies: dict[Node, Node] = {}
    for node in toposort(outputs):
        copies[node] = _rewritten(rebuild(node, [copies[parent] for parent in node.inputs]))
    return [copies[node] for node in outputs]


def with_plain_products(outputs: Sequence[Node]) -> list[Node]:
    """In place of the strong ones. They are faster, and differ only where they give NaN."""
    copies: dict[Node, Node] = {}
    for node in toposort(outputs):
        inputs = [copies[parent] for parent in node.inputs]
        if node.op in ("strong_mul", "strong_matmul"):
            copies[node] = make(node.op.removeprefix("strong_"), inputs, None, node.shape)
        else:
            copies[node] = rebuild(node, inputs)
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
    for rules in (_RULES, stabilise.RULES):
        if node.op in rules and (result := rules[node.op](*node.inputs)) is not None:
            return broadcast(result, node.shape)
    return node


def _simple(name: str, *arguments: Node | float) -> Node:
    return _rewritten(apply(name, *arguments))


def _add(a: Node, b: Node) -> Node | None:
    return b if a.equals(0) else a if b.equals(0) else None


def _sub(a: Node, b: Node) -> Node | None:
    return a if b.equals(0) else _simple("neg", b) if a.equals(0) else None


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
        -1: lambda: _simple("div", 1.0, a),
        -2: lambda: 1.0 / apply("square", a),
    }
    return next((power() for exponent, power in powers.items() if b.equals(exponent)), None)


def _floor(a: Node) -> Node | None:
    return a if a.op in ("floor", "trunc") else None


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
    "floor": _floor,
    "and": _and,
    "where": _where,
}
