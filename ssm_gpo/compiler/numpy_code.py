"""Turn a graph into straight-line NumPy code.

Every name in the generated source is made here. Values and users' text reach it only through its
namespace.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.graph import Level, Node, toposort
from ssm_gpo.compiler.ir.primitives import implementation, needs_alignment, spread

# On the scalars of one row, an operator takes a tenth of the time of its ufunc.
_OPERATORS = {
    "add": "{} + {}",
    "sub": "{} - {}",
    "mul": "{} * {}",
    "div": "{} / {}",
    "neg": "-{}",
    "lt": "{} < {}",
    "le": "{} <= {}",
    "gt": "{} > {}",
    "ge": "{} >= {}",
    "eq": "{} == {}",
    "and": "{} & {}",
    "or": "{} | {}",
}

Bound = Callable[..., list[Array]]


class NumpyFunction:
    """`bind(values)(generator, n, row, *arguments)` gives the outputs.

    `bind` does the work that depends on the parameters alone. Its `values` has every input that
    is not an argument; one of row level has the rows on a leading axis, and `row` picks from it.
    The first `n_spread` outputs always come with a particle axis.
    """

    def __init__(
        self, outputs: Sequence[Node], arguments: Sequence[Node] = (), n_spread: int | None = None
    ) -> None:
        nodes = toposort([*arguments, *outputs])
        self._names = {node: f"v{i}" for i, node in enumerate(nodes)}
        self._namespace: dict[str, Any] = {"spread": spread}
        outer, inner = [], []
        for node in nodes[len(arguments) :]:
            name = self._names[node]
            if node.op == "constant":
                self._namespace[name] = node.attribute[()]
            elif node.op == "input":
                self._namespace[f"key_{name}"] = node
                outer.append(f"{name}_all = {name} = values[key_{name}]")
                if node.level == Level.ROW:
                    inner.append(f"{name} = {name}_all[row]")
            else:
                (inner if node.level >= Level.ROW else outer).append(self._statement(node))
        results = [
            f"spread(n, {self._names[node]}, {node.shape})"
            if not node.is_batched and (n_spread is None or i < n_spread)
            else self._names[node]
            for i, node in enumerate(outputs)
        ]
        signature = ", ".join(["rng", "n", "row", *(self._names[node] for node in arguments)])
        self.source = "\n".join(
            [
                "def bind(values, rng=None, n=None):",
                *(f"    {line}" for line in outer),
                f"    def run({signature}):",
                *(f"        {line}" for line in inner),
                f"        return [{', '.join(results)}]",
                "    return run",
            ]
        )
        exec(compile(self.source, "<ssm_gpo program>", "exec"), self._namespace)

    def bind(self, values: Mapping[Node, Array]) -> Bound:
        with np.errstate(all="ignore"):
            return self._namespace["bind"](values)

    def __call__(
        self,
        values: Mapping[Node, Array],
        n: int,
        *arguments: Array,
        generator: np.random.Generator | None = None,
    ) -> list[Array]:
        """Bind and run once, for work outside the time loop."""
        with np.errstate(all="ignore"):
            return self.bind(values)(generator, n, 0, *arguments)

    def _statement(self, node: Node) -> str:
        name, inputs = self._names[node], [self._names[parent] for parent in node.inputs]
        if node.op in _OPERATORS and not needs_alignment(node):
            return f"{name} = {_OPERATORS[node.op].format(*inputs)}"
        self._namespace[f"f_{name}"] = implementation(node)
        context = ["rng", "n"] if node.op in ("draw", "call") else []
        call = f"f_{name}({', '.join(context + inputs)})"
        if node.op == "where" and node.inputs[0].shape == () and not node.inputs[0].is_batched:
            chosen = [
                text if (branch.shape, branch.is_batched) == (node.shape, node.is_batched) else call
                for branch, text in zip(node.inputs[1:], inputs[1:], strict=True)
            ]
            return f"{name} = {chosen[0]} if {inputs[0]} else {chosen[1]}"
        return f"{name} = {call}"
