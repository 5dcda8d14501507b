"""Translate PyTensor graphs into the compiler's own.

A check on a distribution's arguments raises in PyTensor, for every particle at once. Here it
becomes a condition that travels with the value, so that one particle can fail alone.
"""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.truncated import TruncatedRV
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar import ScalarOp, Second
from pytensor.scan.op import Scan
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.shape import Shape, Shape_i

from ssm_gpo._compat import TOO_STRICT_CHECK
from ssm_gpo._types import Tensor
from ssm_gpo.compiler import fallback, operations, samplers
from ssm_gpo.compiler.algebra import all_of, broadcast, where
from ssm_gpo.compiler.graph import (
    Level,
    Node,
    apply,
    as_float,
    constant,
    depends_on,
    placeholder,
    substitute,
    toposort,
)
from ssm_gpo.compiler.indexing import as_argument, lower_rearrangement, perform
from ssm_gpo.compiler.truncation import truncated_draw
from ssm_gpo.spec.graphs import is_data, is_discrete, is_generator

Lowered = tuple[list[Any], list[Node]]


class Lowering:
    """Remembers what it has translated, so that a random variable is drawn once."""

    def __init__(self, bindings: Mapping[Tensor, Any]) -> None:
        self._values: dict[Tensor, Any] = dict(bindings)
        self._conditions: dict[Tensor, dict[Node, None]] = {}

    def bind(self, variable: Tensor, node: Node) -> None:
        self._values[variable] = node

    def value(self, variable: Tensor) -> Any:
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

    def conditions(self, variables: Iterable[Tensor]) -> list[Node]:
        """What must hold for the variables to have a value."""
        found: dict[Node, None] = {}
        for variable in variables:
            self.value(variable)
            found |= self._conditions.get(variable, {})
        return list(found)

    def log_density(self, logp: Tensor) -> Node:
        """Elementwise, and -inf where an argument is invalid."""
        return where(all_of(self.conditions([logp])), self.value(logp), -np.inf)

    def _translate(self, node: Any) -> None:
        outputs, own = _apply(node, [self._values[x] for x in node.inputs])
        op = node.op
        shape_only = isinstance(op, Shape | Shape_i) or isinstance(
            getattr(op, "scalar_op", op), Second
        )
        conditions = dict.fromkeys(self.conditions(node.inputs[shape_only:]) + own)
        for variable, output in zip(node.outputs, outputs, strict=True):
            if variable not in self._values:
                self._values[variable] = output
                self._conditions[variable] = {} if is_generator(variable) else conditions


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


def _apply(node: Any, inputs: list[Any]) -> Lowered:
    op = node.op
    if isinstance(op, RandomVariable):
        draw, conditions = _random_variable(node, inputs)
        return [None, draw], conditions
    if isinstance(op, TruncatedRV) and _has_loop(op):
        return _truncated(node, inputs)
    if isinstance(op, OpFromGraph):
        inner = Lowering(dict(zip(op.inner_inputs, inputs, strict=True)))
        return [inner.value(x) for x in op.inner_outputs], inner.conditions(op.inner_outputs)
    if isinstance(op, CheckAndRaise):
        return inputs[:1], _relaxed(inputs[1:]) if op.msg == TOO_STRICT_CHECK else inputs[1:]
    if isinstance(op, Shape | Shape_i):
        return [constant(inputs[0].shape if isinstance(op, Shape) else inputs[0].shape[op.i])], []
    if not hasattr(node.outputs[0], "dtype") and not any(map(is_generator, node.outputs)):
        return _slice(node, inputs)
    if (value := _by_rule(node, inputs)) is not None:
        return [value], []
    if (lowered := lower_rearrangement(node, inputs)) is not None:
        return lowered
    return fallback.call_pytensor(node, inputs), []


def _by_rule(node: Any, inputs: list[Node]) -> Node | None:
    op = node.op
    if len(node.outputs) > 1:
        return None
    if isinstance(op, Elemwise | ScalarOp):
        scalar_op = getattr(op, "scalar_op", op)
        if isinstance(scalar_op, Second):
            return broadcast(inputs[1], np.broadcast_shapes(*(x.shape for x in inputs)))
        return operations.elementwise(scalar_op, node, inputs)
    if isinstance(op, CAReduce):
        return operations.reduction(op, node, inputs[0])
    rules = operations.MATRIX_RULES if isinstance(op, Blockwise) else operations.RULES
    core = getattr(op, "core_op", op)
    rule = rules.get(type(core).__name__)
    return rule(core, *inputs) if rule else None


def _slice(node: Any, inputs: list[Any]) -> Lowered:
    if any(isinstance(x, Node) and x.op != "constant" for x in inputs):
        raise ValueError("The bounds of a slice must be fixed. Use pm.math.switch instead.")
    bounds = [int(x.attribute) if isinstance(x, Node) else x for x in inputs]
    return [perform(node, bounds)[0].item()], []


def _relaxed(conditions: list[Node]) -> list[Node]:
    """Read `mu > 0` as `mu >= 0`. PyMC computes that mu as a ratio, which identifies it."""
    (combined,) = conditions
    checks = toposort([combined], stop=lambda node: node.op == "gt")
    strict = [node for node in checks if node.op == "gt"][:1]
    if combined.op == "constant":
        return conditions
    return substitute(conditions, {node: apply("ge", *node.inputs) for node in strict})


def _random_variable(node: Any, inputs: list[Any]) -> tuple[Node, list[Node]]:
    op, (_, size, *arguments) = node.op, inputs
    cores = [x.shape[x.ndim - ndim :] for x, ndim in zip(arguments, op.ndims_params, strict=True)]
    if size is None:
        pairs = zip(arguments, cores, strict=True)
        batch = np.broadcast_shapes(*(x.shape[: x.ndim - len(core)] for x, core in pairs))
    elif size.op == "constant":
        batch = tuple(int(length) for length in size.attribute)
    else:
        raise ValueError(f"The shape of a {op.name} variable must be fixed, not computed.")
    is_library = type(op).__module__.startswith(("pymc.", "pytensor."))
    if is_library and (rule := samplers.RULES.get(type(op).__name__)):
        draw, conditions = rule(samplers.Noise(batch), *map(as_float, arguments))
        return as_float(draw), conditions
    arguments = [broadcast(x, batch + core) for x, core in zip(arguments, cores, strict=True)]
    shape = batch + _support_shape(node, cores, inputs)
    valid = all_of(_argument_checks(node, arguments, shape))
    draw = fallback.call_sampler(node, arguments, valid, batch, shape)
    return draw, [~apply("isnan", draw)]


def _support_shape(node: Any, cores: list[tuple[int, ...]], inputs: list[Any]) -> tuple[int, ...]:
    op = node.op
    if not op.ndim_supp:
        return ()
    *given, wanted = (dims.split(",") for dims in re.findall(r"\((.*?)\)", op.signature or "()"))
    lengths = {
        d: n
        for dims, core in zip(given, cores, strict=False)
        for d, n in zip(dims, core, strict=False)
    }
    if all(dim in lengths for dim in wanted):
        return tuple(lengths[dim] for dim in wanted)
    shape = op._supp_shape_from_params(op.dist_params(node), param_shapes=cores)
    lowering = Lowering(dict(zip(node.inputs, inputs, strict=True)))
    return tuple(int(lowering.value(pt.as_tensor(length)).attribute) for length in shape)


def _argument_checks(node: Any, arguments: list[Node], shape: tuple[int, ...]) -> list[Node]:
    """The conditions that the distribution's own logp puts on its arguments."""
    op, value = node.op, placeholder(shape, Level.PARTICLE)
    pairs = zip(op.dist_params(node), arguments, strict=True)
    symbols = [
        pt.constant(as_argument(x, v))
        if x.op == "constant"
        else pt.tensor(dtype=v.dtype, shape=x.shape)
        for v, x in pairs
    ]
    variable = op.make_node(node.inputs[0], None, *symbols).outputs[1]
    symbol = pt.tensor(dtype=variable.dtype, shape=shape[len(shape) - variable.ndim :])
    checks = [~apply("isnan", argument) for argument in arguments]
    try:
        logp = pm.logp(variable, symbol, warn_rvs=False)
    except NotImplementedError:
        return checks
    lowering = Lowering({symbol: value, **dict(zip(symbols, arguments, strict=True))})
    nodes = [
        x.owner for x in ancestors([logp]) if x.owner and isinstance(x.owner.op, CheckAndRaise)
    ]
    found = [lowering.value(condition) for check in nodes for condition in check.inputs[1:]]
    return checks + [condition for condition in found if not depends_on([condition], [value])]


def _has_loop(op: OpFromGraph) -> bool:
    return any(x.owner and isinstance(x.owner.op, Scan) for x in ancestors(op.inner_outputs))


def _truncated(node: Any, inputs: list[Any]) -> Lowered:
    symbols = [x if is_generator(x) else x.type() for x in node.inputs]
    base = node.op.base_rv_op.make_node(*symbols[:-2]).default_output()
    shape = Lowering(dict(zip(symbols, inputs, strict=True))).value(base).shape
    inputs = [*inputs[:-2], *(broadcast(bound, shape) for bound in inputs[-2:])]
    slots = [i for i, x in enumerate(inputs[:-2]) if isinstance(x, Node) and x.op != "constant"]
    slots += [len(inputs) - 2, len(inputs) - 1]
    stand_ins = {i: placeholder(inputs[i].shape, Level.PARTICLE) for i in slots}
    symbol, value = base.type(), placeholder(shape, Level.PARTICLE)
    bindings = {x: stand_ins.get(i, inputs[i]) for i, x in enumerate(symbols)}
    lowering = Lowering({**bindings, symbol: value})
    try:
        truncated = node.op.make_node(*symbols).outputs[0]
        cdf = apply("exp", lowering.value(pm.logcdf(truncated, symbol, warn_rvs=False)))
    except NotImplementedError:
        cdf = None
    draw = truncated_draw(
        [as_float(inputs[i]) for i in slots],
        list(stand_ins.values()),
        where(all_of(lowering.conditions([base])), lowering.value(base), np.nan),
        value,
        cdf,
        is_discrete=is_discrete(base),
        max_rounds=node.op.max_n_steps,
    )
    return [draw, *[None] * (len(node.outputs) - 1)], [~apply("isnan", draw)]
