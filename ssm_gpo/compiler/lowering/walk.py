"""Translate PyTensor graphs into the compiler's own, with the conditions on each value."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar import ScalarOp, Second, Switch
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.shape import Shape, Shape_i

from ssm_gpo._types import Tensor
from ssm_gpo.compiler.ir.algebra import all_of, broadcast, flatten, reshape, where
from ssm_gpo.compiler.ir.graph import Node, as_bool, constant
from ssm_gpo.compiler.lowering import branching, fallback, indexing, operations, random_variables
from ssm_gpo.compiler.lowering.call_gradients import Lowerer, with_own_gradient
from ssm_gpo.compiler.lowering.conditions import (
    Conditions,
    as_scalars,
    chosen,
    conjunction,
    fitted,
    joined,
    reduced,
)
from ssm_gpo.compiler.lowering.fallback import Ragged
from ssm_gpo.compiler.lowering.route import Route, Step
from ssm_gpo.compiler.program import Fork
from ssm_gpo.spec.graphs.checks import element_conditions
from ssm_gpo.spec.graphs.named_dims import is_named_operation, is_relabelling, tensor_form
from ssm_gpo.spec.graphs.questions import is_data, is_generator, library_name, origin

# The outputs of a node, and the conditions on them.
Lowered = tuple[list[Any], Conditions]
# A Blockwise operation is written out for each element of a batch up to this size.
_MAX_UNROLLED = 64
# A Lyapunov equation as one system costs the sixth power of the states. SciPy has this limit too.
_MOST_LYAPUNOV_STATES = 9
_VIEWS = ("DeepCopyOp", "ScalarFromTensor", "SpecifyShape", "TensorFromScalar", "ViewOp")


class Lowering:
    """Remembers what it has translated, so that a random variable is drawn once.

    `subject` says, for messages, what is being translated where no line of the user's does.
    """

    def __init__(self, bindings: Mapping[Tensor, Any], route: Route = Route()) -> None:  # noqa: B008
        self.route, self.subject = route, ""
        # If it is a list, a discrete draw adds to it and is not drawn.
        self.forks: list[Fork] | None = None
        self._values: dict[Tensor, Any] = dict(bindings)
        self._conditions: dict[Tensor, Conditions] = {}

    def nested(self, bindings: Mapping[Tensor, Any], *, recorded: bool = True) -> "Lowering":
        """For a graph inside one of the nodes."""
        inner = Lowering(bindings, self.route if recorded else self.route.unrecorded())
        inner.subject, inner.forks = self.subject, self.forks
        return inner

    def bind(self, variable: Tensor, node: Node) -> None:
        self._values[variable] = node

    def value(self, variable: Tensor) -> Any:
        return fallback.fixed(self._lowered(variable))

    def conditions(self, variables: Iterable[Tensor]) -> list[Node]:
        """What must hold for every element of the variables to have a value."""
        return list(joined(*map(self._conditions_of, variables)))

    def validity(self, variable: Tensor) -> Node:
        """Whether each element has a value. It broadcasts to the variable's shape."""
        return conjunction(self._conditions_of(variable))

    def log_density(self, logp: Tensor) -> Node:
        """Elementwise, and -inf where an argument is invalid."""
        masks = (all_of([c]) if c.size == 1 else c for c in self._conditions_of(logp))
        return where(conjunction(masks), self.value(logp), -np.inf)

    def where_from(self, node: Any) -> str:
        return origin(node) or self.subject

    @property
    def _lowerer(self) -> Lowerer:
        """For an operation's gradient, if that is ever asked for."""
        return functools.partial(Lowering, route=self.route.unrecorded())

    def _conditions_of(self, variable: Tensor) -> Conditions:
        self._lowered(variable)
        return self._conditions.get(variable, ())

    def _lowered(self, variable: Tensor) -> Any:
        pending = [variable]
        while pending:
            current = pending[-1]
            if current in self._values:
                pending.pop()
            elif current.owner is None:
                self._values[current] = _leaf(current)
            elif missing := [x for x in current.owner.inputs if x not in self._values]:
                pending.extend(missing)
            else:
                self._translate(current.owner)
        return self._values[variable]

    def _translate(self, node: Any) -> None:
        inputs = [self._values[x] for x in node.inputs]
        incoming = [self._conditions.get(x, ()) for x in node.inputs]
        pairs = zip(node.outputs, self._apply(node, inputs, incoming), strict=True)
        for variable, (value, conditions) in pairs:
            if variable not in self._values:
                is_flag = isinstance(value, Node) and variable.dtype == "bool"
                self._values[variable] = as_bool(value) if is_flag else value
                self._conditions[variable] = () if is_generator(variable) else conditions

    def _apply(
        self, node: Any, inputs: list[Any], incoming: list[Conditions]
    ) -> list[tuple[Any, Conditions]]:
        op = node.op
        is_fixed = not any(isinstance(x, Ragged) for x in inputs)
        if is_relabelling(op):
            return [(inputs[0], incoming[0])]
        if is_named_operation(op):
            return self._inner_graph(node, *tensor_form(node), inputs, incoming)
        if self.forks is not None and (support := branching.support(self, node)):
            draw, conditions = self._branched(node, inputs, support)
            return [(None if is_generator(x) else draw, conditions) for x in node.outputs]
        if isinstance(op, RandomVariable) or random_variables.draws_by_rejection(op):
            drawing = self
            if self.forks is not None and not isinstance(op, RandomVariable):
                # The trials of a draw by rejection are real draws.
                drawing = Lowering({}, self.route)
            draw, conditions = random_variables.draw(drawing, node, inputs, incoming)
            return [(None if is_generator(x) else draw, conditions) for x in node.outputs]
        if isinstance(op, OpFromGraph):
            symbols, results = _small_lyapunov(op, inputs) or (op.inner_inputs, op.inner_outputs)
            pairs = self._inner_graph(node, symbols, results, inputs, incoming)
            return [(with_own_gradient(node, inputs, x, self._lowerer), own) for x, own in pairs]
        if isinstance(op, CheckAndRaise):
            return [(inputs[0], joined(incoming[0], self._checked(node, inputs[0])))]
        if library_name(op) == "IfElse" and is_fixed and (branches := _if_else(inputs, incoming)):
            return branches
        lowered = None
        if is_fixed and op not in self.route.distrusted:
            lowered = self._by_rule(node, inputs, incoming)
        if lowered is None:
            source = self.where_from(node)
            outputs, own = fallback.call_pytensor(node, inputs, source, self._lowerer)
            lowered = outputs, joined(as_scalars(joined(*incoming)), own)
        elif self.route.steps is not None:
            self.route.steps.append(Step(node, inputs, lowered[0]))
        return [(output, lowered[1]) for output in lowered[0]]

    def _branched(
        self, node: Any, inputs: list[Any], support: branching.Support
    ) -> tuple[Node, Conditions]:
        """A draw as forks. An ordinary draw is made only to learn the shape."""
        assert self.forks is not None
        variable = node.default_output()
        ordinary = Lowering(dict(zip(node.inputs, inputs, strict=True)), self.route.unrecorded())
        shape = ordinary.value(variable).shape
        draw, forks, conditions = branching.branched_by_logp(self, variable, support, shape)
        self.forks += forks
        return draw, conditions

    def _inner_graph(
        self,
        node: Any,
        symbols: Sequence[Tensor],
        outputs: Sequence[Tensor],
        inputs: list[Any],
        incoming: list[Conditions],
    ) -> list[tuple[Any, Conditions]]:
        """For a node that stands for the graph from `symbols` to `outputs`."""
        inner = self.nested(dict(zip(symbols, inputs, strict=True)))
        inner.subject = self.where_from(node)
        inner._conditions = dict(zip(symbols, incoming, strict=True))
        results = []
        for variable in outputs:
            value, conditions = inner._lowered(variable), inner._conditions_of(variable)
            if isinstance(value, Node):
                parts = random_variables.component_conditions(node, incoming)
                conditions = joined(conditions, fitted(parts, value.shape))
            results.append((value, conditions))
        return results

    def _checked(self, node: Any, value: Any) -> Conditions:
        """The conditions that a check puts on its value."""
        tests, is_by_element = element_conditions(node)
        masks = [*map(self.value, tests), *self.conditions(tests)]
        is_by_element &= isinstance(value, Node)
        return fitted(masks, value.shape) if is_by_element else as_scalars(masks)

    def _by_rule(self, node: Any, inputs: list[Any], incoming: list[Conditions]) -> Lowered | None:
        op = node.op
        if isinstance(op, Shape | Shape_i):
            lengths = inputs[0].shape
            shape = constant(lengths if isinstance(op, Shape) else lengths[op.i])
            return [shape], fallback.shape_checks(incoming[0])
        if library_name(op) in _VIEWS:
            return inputs[:1], incoming[0]
        if not hasattr(node.outputs[0], "dtype"):
            return indexing.lower_slice(node, inputs)
        if isinstance(op, Elemwise | ScalarOp) and len(node.outputs) == 1:
            return _elementwise(node, inputs, incoming)
        if isinstance(op, CAReduce):
            value = operations.reduction(op, node, inputs[0])
            return _single(value, reduced(incoming[0], inputs[0].shape, op.axis))
        rules = operations.MATRIX_RULES if isinstance(op, Blockwise) else operations.RULES
        core = getattr(op, "core_op", op)
        if (rule := rules.get(library_name(core))) and len(node.outputs) == 1:
            value = rule(core, *inputs)
            return _single(value, as_scalars(joined(*incoming)))
        if isinstance(op, Blockwise):
            return self._unrolled(node, inputs, incoming)
        return indexing.lower_rearrangement(node, inputs, incoming)

    def _unrolled(
        self, node: Any, inputs: list[Node], incoming: list[Conditions]
    ) -> Lowered | None:
        core, ndim = node.op.core_op, node.op.batch_ndim(node)
        batch = np.broadcast_shapes(*(x.shape[:ndim] for x in inputs))
        name = library_name(core)
        has_rule = (
            name in operations.RULES or name in indexing.MOVED or isinstance(core, OpFromGraph)
        )
        if not has_rule or len(node.outputs) > 1 or not 0 < np.prod(batch) <= _MAX_UNROLLED:
            return None
        pairs = zip(node.inputs, inputs, strict=True)
        symbols = [pt.tensor(dtype=v.dtype, shape=x.shape[ndim:]) for v, x in pairs]
        result, values, masks = core.make_node(*symbols).outputs[0], [], []
        for index in np.ndindex(batch):
            parts = (broadcast(x, batch + x.shape[ndim:])[index] for x in inputs)
            inner = self.nested(dict(zip(symbols, parts, strict=True)), recorded=False)
            if isinstance(value := inner._lowered(result), Ragged):
                return None
            values.append(value)
            masks.append(broadcast(inner.validity(result), value.shape))
        if len({value.shape for value in values}) > 1:
            return None
        stacked = functools.partial(_stacked, batch + values[0].shape)
        return [stacked(values)], joined(as_scalars(joined(*incoming)), [stacked(masks)])


def _single(value: Node | None, conditions: Conditions) -> Lowered | None:
    return None if value is None else ([value], conditions)


def _stacked(shape: tuple[int, ...], parts: Sequence[Node]) -> Node:
    return reshape(flatten(parts), shape)


def _leaf(variable: Tensor) -> Any:
    if is_generator(variable):
        return None
    if isinstance(variable, Constant):
        return constant(variable.data) if hasattr(variable, "dtype") else variable.data
    if is_data(variable):
        return constant(variable.get_value())
    raise ValueError(
        f"The symbolic variable {variable} has no value. Make it a parameter or a pm.Data."
    )


def _elementwise(node: Any, inputs: list[Node], incoming: list[Conditions]) -> Lowered | None:
    scalar_op = getattr(node.op, "scalar_op", node.op)
    if isinstance(scalar_op, Second):
        shape = np.broadcast_shapes(*(x.shape for x in inputs))
        return [broadcast(inputs[1], shape)], joined(
            incoming[1], fallback.shape_checks(incoming[0])
        )
    value = operations.elementwise(scalar_op, node, inputs)
    if isinstance(scalar_op, Switch):
        incoming = [incoming[0], chosen(inputs[0], *incoming[1:])]
    return _single(value, joined(*incoming))


def _if_else(inputs: list[Node], incoming: list[Conditions]) -> list[tuple[Any, Conditions]]:
    """As `switch`. Empty if the branches differ in shape."""
    test, count = reshape(inputs[0], ()), len(inputs) // 2
    results = []
    for a, b in zip(range(1, count + 1), range(count + 1, 2 * count + 1), strict=True):
        if inputs[a].shape != inputs[b].shape:
            return []
        conditions = joined(as_scalars(incoming[0]), chosen(test, incoming[a], incoming[b]))
        results.append((where(test, inputs[a], inputs[b]), conditions))
    return results


def _small_lyapunov(op: Any, inputs: list[Any]) -> tuple[list[Tensor], list[Tensor]] | None:
    """X = A X A' + Q as one linear system, (I - kron(A, A)) vec X = vec Q.

    PyTensor's own graph calls six matrix routines, which would cost more than the filter does.
    """
    is_equation = library_name(op) == "SolveBilinearDiscreteLyapunov"
    if not is_equation or not all(isinstance(x, Node) and x.ndim == 2 for x in inputs):
        return None
    if (size := inputs[0].shape[0]) > _MOST_LYAPUNOV_STATES:
        return None
    A, Q = (pt.matrix(shape=(size, size)) for _ in inputs)
    kronecker = (A[:, None, :, None] * A[None, :, None, :]).reshape((size**2, size**2))
    solution = pt.linalg.solve(np.eye(size**2) - kronecker, Q.ravel(), b_ndim=1)
    return [A, Q], [solution.reshape((size, size))]
