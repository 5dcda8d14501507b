"""How many leave a compartment by each of its exits (Bretó, He, Ionides and King 2009)."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters, factln, logpow
from pymc.distributions.shape_utils import rv_size_is_none

from ssm_gpo._types import Tensor
from ssm_gpo.spec.graphs.shapes import static_shape


class EulerMultinomial:
    """Of `n` individuals, how many take each exit within `dt`: pomp's `reulermultinom`.

    Each leaves with the probability `1 - exp(-sum(rates) * dt)`, by an exit that is chosen in
    proportion to its rate. The exits are on the last axis, so for one compartment
    `infected, died = EulerMultinomial("from_S", S, [force, mu], dt)`.

    Parameters
    ----------
    name : str
        `EulerMultinomial.dist(n, rates, dt)` takes none.
    n : int or tensor
    rates : list or tensor
        A list of tensors and numbers, one for each exit; or an array with the exits last.
    dt : float or tensor
    **kwargs
        As for any PyMC distribution, such as `shape` and `dims`.
    """

    def __new__(cls, name: str, n: Any, rates: Any, dt: Any, **kwargs: Any) -> Tensor:
        return pm.CustomDist(name, *_arguments(n, rates, dt), **_DEFINITION, **kwargs)

    @classmethod
    def dist(cls, n: Any, rates: Any, dt: Any, **kwargs: Any) -> Tensor:
        return pm.CustomDist.dist(*_arguments(n, rates, dt), **_DEFINITION, **kwargs)


def _arguments(n: Any, rates: Any, dt: Any) -> list[Tensor]:
    if isinstance(rates, list | tuple) and any(isinstance(x, pt.TensorVariable) for x in rates):
        rates = pt.stack(pt.broadcast_arrays(*map(_float, rates)), axis=-1)
    rates = pt.atleast_1d(_float(rates))
    return [
        _float(n),
        pt.specify_shape(rates, (*rates.type.shape[:-1], static_shape(rates)[-1])),
        _float(dt),
    ]


def _float(value: Any) -> Tensor:
    return pt.as_tensor(value, dtype="float64").astype("float64")


def _shares(rates: Tensor) -> Tensor:
    """For each exit, its share of itself and those before it."""
    totals = pt.cumsum(rates, axis=-1)
    return rates / pt.switch(totals > 0, totals, 1.0)


def _draw(n: Tensor, rates: Tensor, dt: Tensor, size: Tensor) -> Tensor:
    """One binomial for each exit: all who leave, and then from the last exit back to the second."""
    rates = _checked(rates, n[..., None], rates, dt[..., None])
    leaving, shares, counts = -pt.expm1(-rates.sum(axis=-1) * dt), _shares(rates), []
    left = pm.Binomial.dist(
        n.astype("int64"), leaving, size=None if rv_size_is_none(size) else size
    )
    for exit_number in range(rates.type.shape[-1] - 1, 0, -1):
        counts.append(pm.Binomial.dist(left, shares[..., exit_number]))
        left = left - counts[-1]
    return pt.stack([left, *counts[::-1]], axis=-1)


def _logp(value: Tensor, n: Tensor, rates: Tensor, dt: Tensor) -> Tensor:
    total, stay = rates.sum(axis=-1, keepdims=True), n - value.sum(axis=-1)
    chances = -pt.expm1(-total * dt[..., None]) * rates / pt.switch(total > 0, total, 1.0)
    exits = (logpow(chances, value) - factln(value)).sum(axis=-1)
    logp = factln(n) - factln(stay) - stay * total[..., 0] * dt + exits
    logp = pt.switch((stay >= 0) & (value >= 0).all(axis=-1), logp, -float("inf"))
    return _checked(logp, n, rates.min(axis=-1), dt)


def _checked(value: Tensor, n: Tensor, rates: Tensor, dt: Tensor) -> Tensor:
    tests = n >= 0, pt.eq(n, pt.floor(n)), rates >= 0, dt >= 0
    return check_parameters(value, *tests, msg="n is a count, rates >= 0, dt >= 0")


def _support_point(draw: Tensor, *_: Tensor) -> Tensor:
    return pt.zeros_like(draw)


_DEFINITION = {
    "dist": _draw,
    "logp": _logp,
    "support_point": _support_point,
    "signature": "(),(k),()->(k)",
    "class_name": "EulerMultinomial",
}
