"""Rewrite the random variables of one step as functions of free variables that NUTS can move."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import _default_transform
from pytensor.graph.traversal import ancestors, toposort

from ssm_gpo._compat import inlined
from ssm_gpo._types import Shape, Tensor
from ssm_gpo.compiler.ir.algebra import RIDGE, RIDGED_SINGULAR
from ssm_gpo.compiler.ir.semidefinite import INDEFINITE
from ssm_gpo.compiler.lowering.random_variables import has_loop
from ssm_gpo.mcmc.explicit.guards import (
    Mask,
    argument_conditions,
    as_log_density,
    both,
    checked,
    everywhere,
    guarded,
)
from ssm_gpo.mcmc.explicit.point_masses import has_density
from ssm_gpo.mcmc.explicit.signs import is_non_negative, may_be_nan
from ssm_gpo.spec.graphs.questions import (
    given,
    is_custom,
    is_discrete,
    is_random,
    library_name,
    replace,
)
from ssm_gpo.spec.graphs.shapes import static_shape

Declare = Callable[..., Tensor]
# A draw, and what must not be negative for it to be valid.
Draw = tuple[Tensor, Tensor]


def _located(loc: Tensor, scale: Tensor, noise: Tensor) -> Draw:
    return loc + scale * noise, scale


def _correlated(mean: Tensor, covariance: Tensor, noise: Tensor) -> Draw:
    """As `algebra.cholesky`, a column at a time, since PyTensor's takes no singular matrix."""
    draw, faults, scales = mean, 0.0, pt.diagonal(covariance, axis1=-2, axis2=-1)
    covariance = covariance * (1.0 + RIDGE * np.eye(noise.type.shape[-1]))
    for j in range(noise.type.shape[-1]):
        column, pivot = covariance[..., j], covariance[..., j, j, None]
        negligible = RIDGED_SINGULAR * scales[..., j, None]
        is_rounding = pt.all(column**2 <= negligible * abs(scales), axis=-1, keepdims=True)
        is_zero = is_rounding & (pivot >= -INDEFINITE * scales[..., j, None])
        is_used = (pivot > 0) & ~(is_zero & (pivot <= negligible))
        faults = faults + ~(is_used | is_zero) * 1.0
        column = pt.switch(is_used, column, 0.0) / pt.sqrt(pt.switch(is_used, pivot, 1.0))
        covariance = covariance - column[..., :, None] * column[..., None, :]
        draw = draw + column * noise[..., j, None]
    return draw, -faults


# The parameter-free distribution of the noise, and the draw from the arguments and that noise.
_NON_CENTRED: dict[str, tuple[Declare, Callable[..., Draw]]] = {
    "NormalRV": (pm.Normal, _located),
    "LogNormalRV": (pm.Normal, lambda mu, sigma, noise: (pt.exp(mu + sigma * noise), sigma)),
    "HalfNormalRV": (pm.HalfNormal, _located),
    "LogisticRV": (pm.Logistic, _located),
    "LaplaceRV": (lambda name, **kw: pm.Laplace(name, 0, 1, **kw), _located),
    "CauchyRV": (lambda name, **kw: pm.Cauchy(name, 0, 1, **kw), _located),
    "GumbelRV": (lambda name, **kw: pm.Gumbel(name, 0, 1, **kw), _located),
    "UniformRV": (pm.Uniform, lambda a, b, noise: _located(a, b - a, noise)),
    "ExponentialRV": (
        lambda name, **kw: pm.Exponential(name, 1, **kw),
        lambda scale, noise: (scale * noise, scale),
    ),
    "MvNormalRV": (pm.Normal, _correlated),
}
# Arguments that a logp refuses and the filters take for a point mass: where, and its value.
_DEGENERATE: dict[str, Callable[..., tuple[Tensor, Tensor]]] = {
    "GammaRV": lambda k, scale: (pt.eq(pt.minimum(k, scale), 0), 0.0),
    "SkewNormalRV": lambda loc, scale, _: (pt.eq(scale, 0), loc),
    "TruncatedNormalRV": lambda loc, scale, a, b: (pt.eq(scale, 0) & (a <= loc) & (loc <= b), loc),
}


@dataclass(frozen=True)
class Noise:
    """A free variable to declare, and the placeholder for its value at one step."""

    name: str
    declare: Declare
    symbol: Tensor


@dataclass(frozen=True)
class Deterministic:
    """A step in terms of `noise`: its outputs, the log-density of its centred variables, and
    whether a filter would keep the particle."""

    outputs: list[Tensor]
    logp: Tensor | None
    valid: Mask
    noise: list[Noise]


def make_deterministic(
    role: str, outputs: Sequence[Tensor], named: dict[str, Tensor], positive: Collection[Tensor]
) -> Deterministic:
    """`positive` has the placeholders that are never negative, which spares checks."""
    outputs, names = _with_custom_written_out(outputs, named)
    values: dict[Tensor, Tensor] = {}
    noise: list[Noise] = []
    logps = []
    for variable in _drawn(outputs):
        name = names.get(variable, f"{role}_{len(noise)}")
        shape, current = static_shape(variable), given(variable, values)
        op = current.owner.op
        if is_discrete(variable):
            refuse(f"{name!r} in {role} is discrete, so it has no gradient")
        if library_name(op) in _NON_CENTRED:
            declare, draw = _NON_CENTRED[library_name(op)]
            symbol = pt.tensor(shape=shape)
            value, scale = draw(*op.dist_params(current.owner), symbol)
            tests = [] if is_non_negative(scale, positive) else [scale >= 0]
        else:
            declare = pm.Flat
            symbol, value, logp, tests = _by_density(f"{name!r} in {role}", current, shape)
            logps.append(logp)
        values[variable] = checked(pt.specify_shape(value, shape) if shape else value, tests)
        noise.append(Noise(name, declare, symbol))
    outputs, masks = guarded(replace(outputs, values))
    masks += [~pt.isnan(x) for x in outputs if may_be_nan(x, positive)]
    return Deterministic(outputs, sum(logps) if logps else None, everywhere(masks), noise)


def refuse(reason: str) -> NoReturn:
    raise ValueError(
        f"The latent path cannot be written for NUTS: {reason}. "
        "Use ssm.sample(method='pmmh'), which only has to draw from the transition."
    )


def _with_custom_written_out(
    outputs: Sequence[Tensor], named: dict[str, Tensor]
) -> tuple[list[Tensor], dict[Tensor, str]]:
    """The filters draw from a CustomDist's `dist`, so that is what NUTS gets where it can."""

    def written_out(node: Any) -> list[Tensor] | None:
        if not is_custom(node.op) or not hasattr(node.op, "inner_outputs") or has_loop(node.op):
            return None
        results = replace(inlined(node), {x: x for x in node.inputs}, written_out)
        inner = set(_drawn(results)) - set(ancestors(node.inputs))
        return results if not any(map(is_discrete, inner)) else None

    copies = replace([*outputs, *named.values()], {}, written_out)
    names: dict[Tensor, str] = {}
    for name, copy in zip(named, copies[len(outputs) :], strict=True):
        own = [copy] if is_random(copy) else [x for x in _drawn([copy]) if x not in names]
        names |= {x: name if len(own) == 1 else f"{name}_{i}" for i, x in enumerate(own)}
    return copies[: len(outputs)], names


def _drawn(outputs: Sequence[Tensor]) -> list[Tensor]:
    """Random variables whose value is used, parents first. A mixture's components are not."""
    used = set(outputs)
    nodes = list(toposort(outputs))
    for node in nodes:
        is_symbolic = isinstance(node.op, pm.SymbolicRandomVariable)
        if not is_symbolic and type(node.op).__name__ != "Shape":
            used.update(node.inputs)
        elif is_symbolic:
            used.update(x for x in node.inputs if x.name is not None)
    return [x for node in nodes for x in node.outputs if is_random(x) and x in used]


def _by_density(
    subject: str, variable: Tensor, shape: Shape
) -> tuple[Tensor, Tensor, Tensor, list[Tensor]]:
    """A placeholder, the variable's value in terms of it, its log-density, and the value's checks.

    Where the arguments are not valid the placeholder is standard normal. So they cost nothing
    unless the value is used.
    """
    if not has_density(variable):
        refuse(f"{subject} has point masses, so it has no gradient")
    try:
        symbol, value, density, log_jacobian, tests = _centred(variable, shape)
    except NotImplementedError:
        refuse(f"{subject} has no logp")
    if any(map(is_random, ancestors([density]))):
        refuse(f"{subject} has noise with no name in its arguments")
    op, own = variable.owner.op, argument_conditions(density, symbol)
    is_by_element = symbol.type.shape == shape and density.ndim == len(shape) == log_jacobian.ndim
    is_by_element &= all(test.ndim <= len(shape) for test in own)
    valid = both(*guarded(own)[0]) if is_by_element else everywhere(guarded(own)[0])
    terms = [
        as_log_density(density),
        guarded([log_jacobian])[0][0],
        -(symbol**2 + np.log(2 * np.pi)) / 2,
    ]
    logp, log_jacobian, stand_in = terms if is_by_element else (term.sum() for term in terms)
    if valid is None:
        return symbol, value, (logp + log_jacobian).sum(), tests
    total = pt.switch(valid, logp + log_jacobian, stand_in).sum()
    if rule := _DEGENERATE.get(library_name(op)):
        is_point, point = rule(*op.dist_params(variable.owner))
        value, valid = pt.switch(is_point, point, value), valid | is_point
    return symbol, value, total, [*tests, valid]


def _centred(variable: Tensor, shape: Shape) -> tuple[Tensor, Tensor, Tensor, Tensor, list[Tensor]]:
    """A placeholder, the value, its log-density, the log-Jacobian, and any checks beyond those."""
    op, inputs = variable.owner.op, variable.owner.inputs
    symbol, no_jacobian = pt.tensor(shape=shape), pt.zeros(shape)
    if library_name(op) == "StudentTRV":
        nu, loc, scale = op.dist_params(variable.owner)
        density = pm.logp(pm.StudentT.dist(nu), symbol)
        return symbol, loc + scale * symbol, density, no_jacobian, [scale >= 0]
    transform: Any = _default_transform(op, variable)
    if transform is None:
        return symbol, symbol, pm.logp(variable, symbol, warn_rvs=False), no_jacobian, []
    symbol = pt.tensor(shape=static_shape(transform.forward(symbol, *inputs)))
    value = transform.backward(symbol, *inputs)
    density = pm.logp(variable, value, warn_rvs=False)
    return symbol, value, density, transform.log_jac_det(symbol, *inputs), []
