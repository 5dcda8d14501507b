"""Lower a random variable: by a rule in `samplers.py`, by rejection, or by its own code."""

import re
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.truncated import TruncatedRV
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.scan.op import Scan

from ssm_gpo._types import Shape
from ssm_gpo.compiler.ir.algebra import all_of, broadcast, reduce, where
from ssm_gpo.compiler.ir.graph import Level, Node, apply, as_float, depends_on, placeholder
from ssm_gpo.compiler.lowering import branching, fallback, samplers
from ssm_gpo.compiler.lowering.conditions import (
    Conditions,
    as_scalars,
    conjunction,
    fitted,
    joined,
    widened,
)
from ssm_gpo.compiler.lowering.indexing import as_argument
from ssm_gpo.compiler.lowering.route import Step
from ssm_gpo.compiler.lowering.truncation import truncated_draw
from ssm_gpo.spec.graphs.checks import element_conditions
from ssm_gpo.spec.graphs.questions import (
    is_custom,
    is_discrete,
    is_generator,
    is_random,
    library_name,
)

# A `walk.Lowering`, which calls this module.
Lowering = Any


def draw(
    lowering: Lowering, node: Any, inputs: list[Any], incoming: list[Conditions]
) -> tuple[Node, Conditions]:
    inputs = list(map(fallback.fixed, inputs))
    if draws_by_rejection(node.op):
        value = _truncated(lowering, node, inputs)
        return value, joined(fitted(joined(*incoming), value.shape), [~apply("isnan", value)])
    op, (_, size, *arguments) = node.op, inputs
    cores = [x.shape[x.ndim - ndim :] for x, ndim in zip(arguments, op.ndims_params, strict=True)]
    batches = [x.shape[: x.ndim - len(core)] for x, core in zip(arguments, cores, strict=True)]
    if size is None:
        batch = np.broadcast_shapes(*batches)
    elif size.op == "constant":
        batch = tuple(int(length) for length in size.attribute)
    else:
        raise ValueError(
            f"The shape of a {op.name} variable must be fixed, not computed. Draw the most "
            "elements that there can be, and keep some with pm.math.switch."
        )
    inherited = [
        reduce("and", broadcast(mask, x.shape), range(-len(core), 0)) if core else mask
        for x, core, masks in zip(arguments, cores, incoming[2:], strict=True)
        for mask in masks
    ]
    rule = None if op in lowering.route.distrusted else samplers.RULES.get(library_name(op))
    if rule:
        value, own = rule(samplers.Noise(batch), *map(as_float, arguments))
        if lowering.forks is not None and (name := library_name(op)) in branching.RULES:
            numbers = list(map(as_float, arguments))
            value, forks = branching.branched(name, numbers, conjunction(own), batch)
            lowering.forks += forks
        elif lowering.route.steps is not None:
            lowering.route.steps.append(Step(node, inputs, [value, all_of(own)]))
    else:
        arguments = [broadcast(x, batch + core) for x, core in zip(arguments, cores, strict=True)]
        shape = batch + _support_shape(lowering, node, cores, inputs)
        valid = _argument_checks(lowering, node, arguments, batch, shape)
        value = fallback.call_sampler(node, arguments, valid, shape, lowering.where_from(node))
        own = list(fitted([~apply("isnan", value)], batch))
    return as_float(value), widened(joined(inherited, own), value.ndim - len(batch))


def component_conditions(node: Any, incoming: list[Conditions]) -> Conditions:
    """A mixture with an invalid component is invalid, whichever component it draws from."""
    if not isinstance(node.op, pm.SymbolicRandomVariable) or is_custom(node.op):
        return ()
    parts = joined(*(own for x, own in zip(node.inputs, incoming, strict=True) if is_random(x)))
    return as_scalars(parts) if node.op.ndim_supp else parts


def draws_by_rejection(op: Any) -> bool:
    """Whether this is a truncated distribution for which PyMC has no inverse CDF."""
    return isinstance(op, TruncatedRV) and has_loop(op)


def has_loop(op: Any) -> bool:
    graph = ancestors(getattr(op, "inner_outputs", ()))
    return any(x.owner and (isinstance(x.owner.op, Scan) or has_loop(x.owner.op)) for x in graph)


def _support_shape(lowering: Lowering, node: Any, cores: list[Shape], inputs: list[Any]) -> Shape:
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
    inner = lowering.nested(dict(zip(node.inputs, inputs, strict=True)), recorded=False)
    return tuple(int(inner.value(pt.as_tensor(length)).attribute) for length in shape)


def _argument_checks(
    lowering: Lowering, node: Any, arguments: list[Node], batch: Shape, shape: Shape
) -> Node:
    """For each element of the batch, whether the distribution's own logp takes its arguments."""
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
        graph = list(ancestors([pm.logp(variable, symbol, warn_rvs=False)]))
    except NotImplementedError:
        graph = []
    bindings = {symbol: value, **dict(zip(symbols, arguments, strict=True))}
    inner = lowering.nested(bindings, recorded=False)
    for x in graph:
        if x.owner and isinstance(x.owner.op, CheckAndRaise):
            tests = map(inner.value, element_conditions(x.owner)[0])
            checks += [test for test in tests if not depends_on([test], [value])]
    return broadcast(conjunction(fitted(checks, batch)), batch)


def _truncated(lowering: Lowering, node: Any, inputs: list[Any]) -> Node:
    symbols = [x if is_generator(x) else x.type() for x in node.inputs]
    base = node.op.base_rv_op.make_node(*symbols[:-2]).default_output()
    whole = lowering.nested(dict(zip(symbols, inputs, strict=True)), recorded=False)
    shape = whole.value(base).shape
    inputs = [*inputs[:-2], *(broadcast(bound, shape) for bound in inputs[-2:])]
    slots = [i for i, x in enumerate(inputs[:-2]) if isinstance(x, Node) and x.op != "constant"]
    slots += [len(inputs) - 2, len(inputs) - 1]
    stand_ins = {i: placeholder(inputs[i].shape, Level.PARTICLE) for i in slots}
    symbol, value = base.type(), placeholder(shape, Level.PARTICLE)
    bindings = {x: stand_ins.get(i, inputs[i]) for i, x in enumerate(symbols)}
    for bound in symbols[-2:]:
        # PyMC's graph takes a bound without the axes that were put before it here.
        bindings[bound] = bindings[bound][(0,) * (len(shape) - bound.ndim)]
    inner = lowering.nested({**bindings, symbol: value}, recorded=False)
    try:
        truncated = node.op.make_node(*symbols).outputs[0]
        cdf = apply("exp", inner.value(pm.logcdf(truncated, symbol, warn_rvs=False)))
    except NotImplementedError:
        cdf = None
    return truncated_draw(
        [as_float(inputs[i]) for i in slots],
        list(stand_ins.values()),
        where(inner.validity(base), inner.value(base), np.nan),
        value,
        cdf,
        is_discrete=is_discrete(base),
        max_rounds=node.op.max_n_steps,
        origin=lowering.where_from(node),
    )
