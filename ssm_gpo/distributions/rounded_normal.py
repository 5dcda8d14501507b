"""Overdispersed reports of a count (He, Ionides and King 2010)."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters, normal_lcdf

from ssm_gpo._types import Tensor

# A deviation that stands for zero: far below a count, while a score's square stays finite.
_NO_SPREAD = 1e-100


class RoundedNormal:
    """A normal draw, rounded to a whole number, with anything below zero reported as zero.

    Parameters
    ----------
    name : str
        `RoundedNormal.dist(mu, sigma)` takes none.
    mu, sigma : float or tensor
        Of the normal draw. `sigma` may be zero, as it is where an epidemic has died out.
    floor : float
        Added to the probability of every count, so that no report is impossible. Published pomp
        models call it `tol`, and their likelihoods include it. It has no effect on draws.
    **kwargs
        As for any PyMC distribution, such as `shape` and `observed`.
    """

    def __new__(cls, name: str, mu: Any, sigma: Any, *, floor: Any = 0.0, **kwargs: Any) -> Tensor:
        return pm.CustomDist(name, *_floats(mu, sigma, floor), **_DEFINITION, **kwargs)

    @classmethod
    def dist(cls, mu: Any, sigma: Any, *, floor: Any = 0.0, **kwargs: Any) -> Tensor:
        return pm.CustomDist.dist(*_floats(mu, sigma, floor), **_DEFINITION, **kwargs)


def _floats(*values: Any) -> list[Tensor]:
    return [pt.as_tensor(x, dtype="float64").astype("float64") for x in values]


def _draw(mu: Tensor, sigma: Tensor, _floor: Tensor, size: Tensor) -> Tensor:
    return pt.maximum(pt.floor(pm.Normal.dist(mu, sigma, size=size) + 0.5), 0).astype("int64")


def _scores(value: Tensor, mu: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
    spread = pt.maximum(sigma, _NO_SPREAD)
    return (value - 0.5 - mu) / spread, (value + 0.5 - mu) / spread


def _logp(value: Tensor, mu: Tensor, sigma: Tensor, floor: Tensor) -> Tensor:
    low, high = _scores(value, mu, sigma)
    # In the upper tail both probabilities round to one, so it is mirrored into the lower.
    is_mirrored = (low > 0) & (value > 0)
    near = normal_lcdf(0.0, 1.0, pt.switch(is_mirrored, -low, high))
    far = normal_lcdf(0.0, 1.0, pt.switch(is_mirrored, -high, low))
    logp = near + pt.switch((value > 0) & (far < near), pt.log1mexp(far - near), 0.0)
    is_possible = (sigma > 0) | pt.eq(value, pt.maximum(pt.floor(mu + 0.5), 0))
    logp = pt.switch(sigma > 0, logp, pt.switch(is_possible, 0.0, -np.inf))
    logp = pt.switch(floor > 0, pt.log(pt.exp(logp) + floor), logp)
    is_count = (value >= 0) & pt.eq(value, pt.floor(value))
    return _checked(pt.switch(is_count, logp, -np.inf), sigma, floor)


def _logcdf(value: Tensor, mu: Tensor, sigma: Tensor, floor: Tensor) -> Tensor:
    logcdf = normal_lcdf(0.0, 1.0, _scores(pt.floor(value), mu, sigma)[1])
    return _checked(pt.switch(value >= 0, logcdf, -np.inf), sigma, floor)


def _checked(value: Tensor, sigma: Tensor, floor: Tensor) -> Tensor:
    return check_parameters(value, sigma >= 0, floor >= 0, msg="sigma >= 0, floor >= 0")


def _support_point(draw: Tensor, _size: Tensor, mu: Tensor, *_: Tensor) -> Tensor:
    return pt.zeros_like(draw) + pt.maximum(pt.round(mu), 0).astype(draw.dtype)


_DEFINITION = {
    "dist": _draw,
    "logp": _logp,
    "logcdf": _logcdf,
    "support_point": _support_point,
    "class_name": "RoundedNormal",
}
