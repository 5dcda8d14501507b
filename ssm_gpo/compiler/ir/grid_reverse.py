"""A graph over a grid at one value of the parameters, and the reverse pass that gives its gradient.

A node's cotangent changes along the same axes of the grid as the node. So it is summed over the
other axes at the first chance, and costs about what the node did.
"""

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.derivatives import input_cotangent, pullback
from ssm_gpo.compiler.ir.elementwise import has_nan
from ssm_gpo.compiler.ir.graph import Node, constant, placeholder, toposort
from ssm_gpo.compiler.ir.grid_primitives import broadcasting, flat_positions, grid_implementation
from ssm_gpo.compiler.ir.primitives import implementation

# The axes of the grid along which a value changes. With none, it comes without the grid's axes.
Axes = frozenset[int]
# The value of each node, by its number. It is None before it is computed, and after its last use.
Slots = list[Any]

# On scalars, an operator takes a tenth of the time of its ufunc.
_OPERATORS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "lt": operator.lt,
    "le": operator.le,
    "gt": operator.gt,
    "ge": operator.ge,
    "eq": operator.eq,
    "ne": operator.ne,
    "and": operator.and_,
    "or": operator.or_,
}
_PLAIN_PRODUCTS = {"strong_mul": operator.mul, "strong_matmul": operator.matmul}


class _Instruction(NamedTuple):
    function: Callable[..., Any]
    arguments: Callable[[Slots], Sequence[Any]]
    result: int
    # The slots that nothing reads after this.
    expired: tuple[int, ...]


class ReversibleFunction:
    """The derivation, which holds no data. `bind` gives what runs.

    Parameters
    ----------
    outputs : graphs with no noise.
    sources : the inputs by which the outputs are differentiated.
    axes : for each input that changes over the grid, along which of its `n_axes`.

    Attributes
    ----------
    inputs : the other inputs, which `bind` takes.
    is_active : for each output, whether it may have a derivative by a source.
    """

    def __init__(
        self,
        outputs: Sequence[Node],
        sources: Sequence[Node],
        axes: Mapping[Node, Axes] | None = None,
        n_axes: int = 0,
    ) -> None:
        self._n_axes, self._axes = n_axes, dict(axes or {})
        forward = self._with_axes(outputs)
        reached = {node for node in sources if not node.is_bool}
        for node in forward:
            if not (node.is_bool or reached.isdisjoint(node.inputs)):
                reached.add(node)
        self.is_active = [node in reached for node in outputs]
        active = [node for node, flag in zip(outputs, self.is_active, strict=True) if flag]
        seeds = [placeholder(node.shape, node.level) for node in active]
        self._axes |= {seed: self._axes[node] for seed, node in zip(seeds, active, strict=True)}
        pairs = list(zip(active, seeds, strict=True))
        between = [node for node in forward if node in reached]
        results = self._pullback(pairs, between, sources) if axes else pullback(pairs, sources)

        nodes = list(dict.fromkeys([*sources, *seeds, *forward, *self._with_axes(results)]))
        self._numbers = {node: i for i, node in enumerate(nodes)}
        changing = {*sources, *seeds}
        for node in nodes:
            if not changing.isdisjoint(node.inputs):
                changing.add(node)
        self.inputs = [node for node in nodes if node.op == "input" and node not in changing]
        self._constants = [x.attribute[()] if x.op == "constant" else None for x in nodes]
        self.read_outputs, self.read_results = self._reader(outputs), self._reader(results)
        self.n_sources, self.n_seeds = len(sources), len(seeds)

        computed, in_forward = [node for node in nodes if node.inputs], set(forward)
        fixed = [node for node in computed if node not in changing]
        ahead = [node for node in computed if node in changing and node in in_forward]
        back = [node for node in computed if node in changing and node not in in_forward]
        self._functions = {node: self._implementation(node) for node in computed}
        self._fixed = self._instructions(fixed, {*outputs, *results, *_parents(ahead + back)})
        self.ahead = self._instructions(ahead, {*outputs, *results, *_parents(back)})
        self.strong_back = self._instructions(back, set(results))
        self.has_products = any(node.op in _PLAIN_PRODUCTS for node in back)
        self.plain_back = [
            step._replace(function=self._aligned(_PLAIN_PRODUCTS[node.op], node))
            if node.op in _PLAIN_PRODUCTS
            else step
            for node, step in zip(back, self.strong_back, strict=True)
        ]

    def axes_of(self, node: Node) -> Axes:
        return self._axes[node]

    def bind(self, values: Mapping[Node, Array]) -> "BoundFunction":
        """With `values` for the `inputs`. What follows from them alone is computed here."""
        slots = self._constants.copy()
        for node in self.inputs:
            slots[self._numbers[node]] = values[node][()]
        with np.errstate(all="ignore"):
            _run(self._fixed, slots)
        return BoundFunction(self, slots)

    def _with_axes(self, outputs: Sequence[Node]) -> list[Node]:
        """All the nodes of these graphs, each of which now has its axes."""
        nodes = toposort(outputs)
        for node in (node for node in nodes if node not in self._axes):
            self._axes[node] = Axes().union(*(self._axes[parent] for parent in node.inputs))
        return nodes

    def _pullback(
        self,
        pairs: Sequence[tuple[Node, Node]],
        between: Sequence[Node],
        sources: Sequence[Node],
    ) -> list[Node]:
        """As `derivatives.pullback`, with sums over the axes along which a node was broadcast."""
        found: dict[Node, Node] = {}
        is_between = set(between).__contains__

        def add(node: Node, term: Node) -> None:
            found[node] = found[node] + term if node in found else term

        for output, seed in pairs:
            add(output, seed)
        for node in reversed(between):
            for i, parent in enumerate(node.inputs if node in found else ()):
                if is_between(parent) and (term := self._input_cotangent(node, i, found[node])):
                    add(parent, term)
        return [found.get(node) or constant(np.zeros(node.shape)) for node in sources]

    def _input_cotangent(self, node: Node, index: int, cotangent: Node) -> Node | None:
        parent = node.inputs[index]
        if self._axes[node] == self._axes[parent]:
            term = input_cotangent(node, index, cotangent)
            return None if term is None or term.equals(0) else term
        if node.op == "take" and index == 0:
            # A scatter in each cell would cost the number of cells times the size of the table.
            inputs: tuple[Node, ...] = (*node.inputs, cotangent)
            total = Node("grid_scatter", inputs, node.ndim, parent.shape, False, parent.level)
        elif (term := input_cotangent(node, index, cotangent)) is None or term.equals(0):
            return None
        else:
            summed = tuple(sorted(self._axes[node] - self._axes[parent]))
            total = Node("grid_sum", (term,), summed, parent.shape, False, parent.level)
        self._axes[total] = self._axes[parent]
        return total

    def _implementation(self, node: Node) -> Callable[..., Any]:
        if node.op == "grid_scatter":
            return functools.partial(_scattered_into, node.attribute)
        if node.op == "grid_sum":
            if self._axes[node]:
                return functools.partial(np.add.reduce, axis=node.attribute, keepdims=True)
            return functools.partial(_total, node.shape)
        if node.op in _OPERATORS:
            return self._aligned(_OPERATORS[node.op], node)
        if self._axes[node]:
            return grid_implementation(node, self._leading(node), self._n_axes)
        if node.op == "call":
            return functools.partial(implementation(node), None, None)
        if node.op == "where" and all(parent.shape == () for parent in node.inputs):
            return _chosen
        return implementation(node)

    def _leading(self, node: Node) -> list[int]:
        return [self._n_axes if self._axes[parent] else 0 for parent in node.inputs]

    def _aligned(self, function: Callable[..., Any], node: Node) -> Callable[..., Any]:
        return broadcasting(function, node, self._leading(node))

    def _instructions(self, nodes: Sequence[Node], kept: set[Node]) -> list[_Instruction]:
        """Memory that is freed as soon as it can be is still in the cache when it is used again."""
        own = {node for node in nodes if self._axes[node]} - kept
        last_uses = {parent: node for node in nodes for parent in node.inputs if parent in own}
        return [
            _Instruction(
                self._functions[node],
                self._reader(node.inputs),
                self._numbers[node],
                tuple(self._numbers[x] for x in node.inputs if last_uses.get(x) is node),
            )
            for node in nodes
        ]

    def _reader(self, nodes: Sequence[Node]) -> Callable[[Slots], Sequence[Any]]:
        numbers = [self._numbers[node] for node in nodes]
        if len(numbers) > 1:
            return operator.itemgetter(*numbers)
        return operator.itemgetter(slice(numbers[0], numbers[0] + 1) if numbers else slice(0))


class BoundFunction:
    """A `ReversibleFunction` with its data. Use it under `np.errstate(all="ignore")`."""

    def __init__(self, function: ReversibleFunction, slots: Slots) -> None:
        self._function, self._slots, self._has_met_nan = function, slots, False

    def forward(self, sources: Sequence[Array]) -> tuple[Sequence[Array], Slots]:
        """The outputs, and what `reverse` needs."""
        function, slots = self._function, self._slots.copy()
        slots[: function.n_sources] = sources
        _run(function.ahead, slots)
        return function.read_outputs(slots), slots

    def reverse(self, slots: Slots, cotangents: Sequence[Array]) -> Sequence[Array]:
        """The sources' cotangents, from those of the active outputs, in the outputs' shapes."""
        function = self._function
        slots[function.n_sources : function.n_sources + function.n_seeds] = cotangents
        # Plain products are faster, and differ from strong ones only where they give NaN.
        if function.has_products and not self._has_met_nan:
            _run(function.plain_back, slots)
            results = function.read_results(slots)
            if not has_nan(np.concatenate(results, axis=None)):
                return results
            self._has_met_nan = True
        _run(function.strong_back, slots)
        return function.read_results(slots)


def _run(instructions: Sequence[_Instruction], slots: Slots) -> None:
    for function, arguments, result, expired in instructions:
        slots[result] = function(*arguments(slots))
        for number in expired:
            slots[number] = None


def _parents(nodes: Sequence[Node]) -> list[Node]:
    return [parent for node in nodes for parent in node.inputs]


def _chosen(condition: Any, if_true: Any, if_false: Any) -> Any:
    return if_true if condition else if_false


def _total(shape: tuple[int, ...], value: Array) -> Array:
    """Over all the axes of the grid."""
    return np.add.reduce(value.reshape(-1, *shape))


def _scattered_into(n_extra: int, table: Array, positions: Array, cotangent: Array) -> Array:
    """The cotangent of the table of a `take`."""
    places = flat_positions(table, positions, n_extra)
    if places.shape != cotangent.shape:
        places = np.broadcast_to(places, cotangent.shape)
    return np.bincount(places.ravel(), cotangent.ravel(), table.size).reshape(table.shape)
