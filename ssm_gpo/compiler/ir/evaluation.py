"""Evaluate a graph node by node, to hold the code that was generated from it against."""

import contextlib
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.elementwise import ARITHMETIC
from ssm_gpo.compiler.ir.graph import Node, toposort
from ssm_gpo.compiler.ir.primitives import implementation, spread

# The relative error that any backend may make in one operation, and in the kernel's quantile.
_ROUNDING, _QUANTILE_ROUNDING = 1e-13, 1e-6
# The absolute error of a result that has nearly underflowed.
_UNDERFLOW = 1e-320
# A difference counts if it is this many times what such errors did, and above the floor.
_MARGIN, _FLOOR = 100.0, 1e-7
_SUMS = {"reduce", "matmul", "strong_matmul", "scatter"}
_ROUNDED = {*ARITHMETIC, *_SUMS} - {"neg", "abs", "sign", "max", "min"}
_EXACT_IF_WHOLE = {"add", "sub", "mul", "strong_mul", "floor", "ceil", "trunc", "rint", *_SUMS}


def evaluate(
    outputs: Iterable[Node],
    known: Mapping[Node, Array],
    n: int,
    generator: np.random.Generator | None = None,
    errors: Mapping[Node, Array] = MappingProxyType({}),
) -> dict[Node, Array]:
    """The value of every node, for `n` particles. `errors` are in units of a node's rounding."""
    values = dict(known)
    with np.errstate(all="ignore"):
        for node in toposort(outputs, stop=known.__contains__):
            if node not in known:
                value = _value(node, values, n, generator)
                values[node] = _disturbed(node, value, errors[node]) if node in errors else value
    return values


def sampled(
    outputs: Iterable[Node],
    known: Mapping[Node, Array],
    n: int,
    generator: np.random.Generator | None = None,
) -> dict[Node, Array]:
    """As many of the values as can be had. Some distributions cannot be drawn from."""
    values, generator = dict(known), generator or np.random.default_rng(0)
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        for node in toposort(outputs, stop=known.__contains__):
            if node not in known and node.op != "input" and values.keys() >= set(node.inputs):
                # The user's own code may raise anything. If that matters, a filter will show it.
                with contextlib.suppress(*[Exception] * (node.op == "call")):
                    values[node] = _value(node, values, n, generator)
    return values


def _value(
    node: Node, values: Mapping[Node, Array], n: int, generator: np.random.Generator | None
) -> Array:
    if node.op == "constant":
        return node.attribute
    if node.op in ("take", "scatter"):
        # An error made on purpose may carry a position out of range.
        table, positions = (values[x] for x in node.inputs)
        size = table.shape[-1] if node.op == "take" else node.size
        return np.asarray(implementation(node)(table, np.clip(positions, 0, size - 1)))
    context = (generator, n) if node.op in ("draw", "call") else ()
    return np.asarray(implementation(node)(*context, *(values[x] for x in node.inputs)))


def _disturbed(node: Node, value: Array, error: Array) -> Array:
    size = _QUANTILE_ROUNDING if node.op == "ndtri" else _ROUNDING
    moved = value * (1.0 + size * error) + _UNDERFLOW * error * (value != 0)
    return np.where(value == np.rint(value), value, moved) if node.op in _EXACT_IF_WHOLE else moved


@dataclass(frozen=True)
class Reference:
    """What outputs should be, for each particle, and how far rounding errors could move them.

    That is found by making such errors on purpose (Vignes 1993), so an expression that cancels or
    sits on a tie raises no false alarm.
    """

    values: list[Array]
    tolerances: list[Array]
    # The particles for which nothing on the way overflowed or was undefined.
    is_tame: Array

    @classmethod
    def of(cls, outputs: Sequence[Node], known: Mapping[Node, Array], n: int) -> "Reference":
        """`known` has the inputs and the draws."""
        nodes, rng = toposort(outputs, stop=known.__contains__), np.random.default_rng(0)
        rounded = [node for node in nodes if node.op in _ROUNDED and not node.is_bool]
        up = {x: rng.uniform(0.5, 1.5, x.shape) * rng.choice([-1, 1], x.shape) for x in rounded}
        down = {node: -error for node, error in up.items()}
        exact = evaluate(outputs, known, n)
        known = {**known, **same_calls(outputs, exact)}
        others = [evaluate(outputs, known, n, errors=errors) for errors in (up, down)]
        values, tolerances = [], []
        with np.errstate(all="ignore"):
            for node in outputs:
                value, *moved = (spread(n, run[node], node.shape) * 1.0 for run in (exact, *others))
                shifts = [np.where(_is_same(x, value), 0.0, np.abs(x - value)) for x in moved]
                shift = np.nan_to_num(np.maximum(*shifts), nan=np.inf, posinf=np.inf)
                values.append(value)
                tolerances.append(_MARGIN * shift + _FLOOR * (1 + np.abs(np.nan_to_num(value))))
        is_tame = np.ones(n, dtype=bool)
        for node in nodes:
            if node.op != "constant":
                is_tame &= np.isfinite(spread(n, exact[node], node.shape)).reshape(n, -1).all(1)
        return cls(values, tolerances, is_tame)

    def misses(self, results: Sequence[Array]) -> Array:
        """For each output and particle, whether the result is not what it should be."""
        with np.errstate(all="ignore"):
            hits = [
                _is_same(x, value) | (np.abs(x - value) <= tolerance) | np.isinf(tolerance)
                for x, value, tolerance in zip(results, self.values, self.tolerances, strict=True)
            ]
        return ~np.array([hit.reshape(len(hit), -1).all(axis=1) for hit in hits])


def same_calls(outputs: Iterable[Node], values: Mapping[Node, Array]) -> dict[Node, Array]:
    """The draws and calls among `values`, for a graph in which their arguments may be rewritten."""
    made = {node.attribute: x for node, x in values.items() if node.op in ("draw", "call")}
    nodes = (node for node in toposort(outputs) if node.op in ("draw", "call"))
    return {node: made[node.attribute] for node in nodes if node.attribute in made}


def _is_same(a: Array, b: Array) -> Array:
    return (a == b) | (np.isnan(a) & np.isnan(b))
