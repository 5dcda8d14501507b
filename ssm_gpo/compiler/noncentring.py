"""Rewrite the random variables of one step as functions of free variables that NUTS can move."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pymc.distributions.transforms import _default_transform
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.traversal import ancestors, toposort

from ssm_gpo._types import Shape, Tensor
from ssm_gpo.spec.graphs import given, is_discrete, is_random, replace, static_shape

Declare = Callable[..., Tensor]


def _located(loc: Tensor, scale: Tensor, noise: Tensor) -> Tensor:
    return loc + scale * noise


# The parameter-free distribution of the noise, and the draw from the arguments and that noise.
_NON_CENTRED: dict[str, tuple[Declare, Callable[..., Tensor]]] = {
    "NormalRV": (pm.Normal, _located),
    "LogNormalRV": (pm.Normal, lambda *xs: pt.exp(_located(*xs))),
    "HalfNormalRV": (pm.HalfNormal, _located),
    "LogisticRV": (pm.Logistic, _located),
    "LaplaceRV": (lambda name, **kw: pm.Laplace(name, 0, 1, **kw), _located),
    "CauchyRV": (lambda name, **kw: pm.Cauchy(name, 0, 1, **kw), _located),
    "GumbelRV": (lambda name, **kw: pm.Gumbel(name, 0, 1, **kw), _located),
    "UniformRV": (pm.Uniform, lambda a, b, noise: a + (b - a) * noise),
    "ExponentialRV": (
        lambda name, **kw: pm.Exponential(name, 1, **kw),
        lambda scale, noise: scale * noise,
    ),
    "MvNormalRV": (
        pm.Normal,
        lambda mean, cov, noise: mean + (pt.linalg.cholesky(cov) * noise[..., None, :]).sum(-1),
    ),
}


@dataclass(frozen=True)
class Noise:
    """A free variable to declare, and the placeholder for its value at one step."""

    name: str
    declare: Declare
    symbol: Tensor


@dataclass(frozen=True)
class Deterministic:
    """A step's outputs, and the log-density of its centred variables, in terms of `noise`."""

    outputs: list[Tensor]
    logp: Tensor | None
    noise: list[Noise]


def make_deterministic(
    role: str, outputs: Sequence[Tensor], named: dict[str, Tensor]
) -> Deterministic:
    names = {variable: name for name, variable in named.items()}
    values: dict[Tensor, Tensor] = {}
    noise: list[Noise] = []
    logps = []
    for variable in _drawn(outputs):
        name = names.get(variable, f"{role}_{len(noise)}")
        shape, current = static_shape(variable), given(variable, values)
        op = current.owner.op
        if is_discrete(variable):
            refuse(f"{name!r} in {role} is discrete, so it has no gradient")
        if type(op).__name__ in _NON_CENTRED and type(op).__module__.startswith("pytensor."):
            declare, draw = _NON_CENTRED[type(op).__name__]
            symbol = pt.tensor(shape=shape)
            value = draw(*op.dist_params(current.owner), symbol)
        else:
            declare = pm.Flat
            symbol, value, logp = _by_density(f"{name!r} in {role}", current, shape)
            logps.append(logp)
        values[variable] = pt.specify_shape(value, shape) if shape else value
        noise.append(Noise(name, declare, symbol))
    return Deterministic(
        replace(outputs, values), without_checks(sum(logps)) if logps else None, noise
    )


def refuse(reason: str) -> NoReturn:
    raise ValueError(
        f"The latent path cannot be written for NUTS: {reason}. "
        "Use ssm.sample(method='pmmh'), which only has to draw from the transition."
    )


def without_checks(logp: Tensor) -> Tensor:
    """PyMC turns failed checks into -inf when it compiles, but not inside a Scan."""
    while checks := [
        x for x in ancestors([logp]) if isinstance(x.owner and x.owner.op, CheckParameterValue)
    ]:
        value, *conditions = checks[0].owner.inputs
        (logp,) = replace([logp], {checks[0]: pt.switch(pt.all(conditions), value, -float("inf"))})
    return logp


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


def _by_density(subject: str, variable: Tensor, shape: Shape) -> tuple[Tensor, Tensor, Tensor]:
    """A placeholder, the variable's value in terms of it, and its log-density."""
    op, inputs = variable.owner.op, variable.owner.inputs
    if _has_atoms(variable):
        refuse(f"{subject} has point masses, so it has no gradient")
    try:
        if type(op).__name__ == "StudentTRV":
            nu, loc, scale = op.dist_params(variable.owner)
            symbol = pt.tensor(shape=shape)
            return symbol, _located(loc, scale, symbol), pm.logp(pm.StudentT.dist(nu), symbol).sum()
        transform: Any = _default_transform(op, variable)
        if transform is None:
            symbol = pt.tensor(shape=shape)
            return symbol, symbol, pm.logp(variable, symbol, warn_rvs=False).sum()
        symbol = pt.tensor(shape=static_shape(transform.forward(pt.tensor(shape=shape), *inputs)))
        value = transform.backward(symbol, *inputs)
        logp = pm.logp(variable, value, warn_rvs=False).sum()
        return symbol, value, logp + transform.log_jac_det(symbol, *inputs).sum()
    except NotImplementedError:
        refuse(f"{subject} has no logp")


def _has_atoms(variable: Tensor) -> bool:
    op = variable.owner.op
    if isinstance(op, CensoredRV) or type(op).__name__ == "DiracDeltaRV":
        return True
    parts = variable.owner.inputs if isinstance(op, pm.SymbolicRandomVariable) else ()
    return any(_has_atoms(part) for part in parts if is_random(part))
