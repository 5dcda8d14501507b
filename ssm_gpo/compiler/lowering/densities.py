"""Log-densities of traced random variables, from PyMC's own `logp`."""

import warnings
from collections.abc import Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.basic import conditional_logp

from ssm_gpo._types import Tensor
from ssm_gpo.compiler.ir.algebra import reduce, where
from ssm_gpo.compiler.ir.graph import Node, constant, noise_of
from ssm_gpo.compiler.lowering.walk import Lowering
from ssm_gpo.spec.functions.observations import ELLIPTICAL
from ssm_gpo.spec.graphs.named_dims import has_named_dims, named_as
from ssm_gpo.spec.graphs.questions import distribution, given, library_name, replace


def symbolise(values: Mapping[Tensor, Node], lowering: Lowering) -> dict[Tensor, Tensor]:
    """A symbol for the value of each random variable, which `lowering` knows from now on."""
    symbols = {v: pt.tensor(dtype=v.dtype, shape=node.shape) for v, node in values.items()}
    for variable, node in values.items():
        lowering.bind(symbols[variable], node)
    return symbols


def log_density(variable: Tensor, symbols: Mapping[Tensor, Tensor], lowering: Lowering) -> Node:
    """Of one random variable at its symbol, given the others'. One term for each batch element."""
    name = variable.name or distribution(variable).op.name
    if library_name(variable.owner.op) == "PartialObservedRV":
        raise ValueError(
            f"The observed variable {name.rpartition('_')[0]!r}, outside the StateSpace, has "
            "missing values that PyMC cannot separate from the others. Leave out the incomplete "
            "rows, or give their observed parts variables of their own. In the observation of a "
            "StateSpace, an MvNormal may have gaps."
        )
    try:
        value = named_as(variable, symbols[variable])
        logp = pm.logp(given(variable, symbols), value, warn_rvs=False)
    except NotImplementedError as error:
        raise NotImplementedError(f"PyMC has no logp for {name!r}") from error
    if has_named_dims(logp):
        logp = logp.transpose(*(dim for dim in variable.type.dims if dim in logp.type.dims))
    lowering.subject = f"in the density of {name!r}"
    density, lowering.subject = lowering.log_density(logp), ""
    known = noise_of(lowering.value(symbol) for symbol in symbols.values())
    if set(noise_of([density])) - set(known):
        raise NotImplementedError(f"the arguments of {name!r} include unnamed noise")
    return density


def total(densities: list[Node]) -> Node:
    return sum((reduce("add", density, None) for density in densities), constant(0.0))


def observed_density(
    variable: Tensor, symbols: Mapping[Tensor, Tensor], present: Node, lowering: Lowering
) -> Node:
    """As `log_density`, with the elements that are not present integrated out."""
    if present.equals(True):
        return log_density(variable, symbols, lowering)
    if type(variable.owner.op).__name__ in ELLIPTICAL:
        mask = pt.tensor(dtype="bool", shape=present.shape)
        lowering.bind(mask, present)
        logp = marginal_logp(given(variable, symbols), symbols[variable], mask)
        return where(reduce("or", present), lowering.log_density(logp), 0.0)
    density = log_density(variable, symbols, lowering)
    # Terms that are not laid out as the elements are can only be left out all together.
    n_axes = density.ndim if density.shape == present.shape[: density.ndim] else 0
    return where(reduce("or", present, range(n_axes, present.ndim)), density, 0.0)


def marginal_logp(variable: Tensor, value: Tensor, mask: Tensor) -> Tensor:
    """Of the elements of an MvNormal or MvStudentT that `mask` keeps.

    Each other element becomes an independent one at its mean, whose known share is taken off.
    """
    *nu, mean, scale = variable.owner.op.dist_params(variable.owner)
    size, count = mask.type.shape[-1], mask.sum(axis=-1)
    residual = pt.switch(mask, value - mean, 0.0)
    normal = pm.MvNormal.dist(np.zeros(size), cov=_masked_scale(scale, mask))
    logp = pm.logp(normal, residual) + (size - count) * np.log(2 * np.pi) / 2
    if nu:
        peak = pm.logp(normal, pt.zeros_like(residual))
        distance = 2 * (peak - pm.logp(normal, residual))
        half = nu[0] / 2
        logp = (
            peak
            + size * np.log(2 * np.pi) / 2
            + pt.gammaln(half + count / 2)
            - pt.gammaln(half)
            - count / 2 * pt.log(nu[0] * np.pi)
            - (half + count / 2) * pt.log1p(distance / nu[0])
        )
    return logp


def without_missing(variable: Tensor, present: Node, lowering: Lowering) -> Tensor:
    """An MvNormal whose missing elements are harmless, whatever its covariance has for them."""
    if present.equals(True) or library_name(variable.owner.op) != "MvNormalRV":
        return variable
    mask = pt.tensor(dtype="bool", shape=present.shape)
    lowering.bind(mask, present)
    generator, size, mean, scale = variable.owner.inputs
    masked = pt.switch(mask, mean, 0.0), _masked_scale(scale, mask)
    return variable.owner.op.make_node(generator, size, *masked).outputs[1]


def _masked_scale(scale: Tensor, mask: Tensor) -> Tensor:
    return pt.switch(mask[..., :, None] & mask[..., None, :], scale, np.eye(mask.type.shape[-1]))


def joint_density(
    outputs: Mapping[str, Tensor], values: Mapping[str, Node], lowering: Lowering
) -> Node | None:
    """Of several named results at `values`, or None if PyMC cannot derive one."""
    at = {outputs[name]: node for name, node in values.items()}
    if len(at) < len(values) or any(output.owner is None for output in at):
        return None
    symbols = symbolise(at, lowering)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            logps = conditional_logp(symbols, warn_rvs=False)
        density = total(
            [lowering.log_density(logp) for logp in replace(list(logps.values()), symbols)]
        )
    except (NotImplementedError, RuntimeError, TypeError, ValueError):
        return None
    return None if noise_of([density]) else density
