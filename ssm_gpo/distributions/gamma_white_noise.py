"""The increments of a gamma process (Bretó, He, Ionides and King 2009)."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ssm_gpo._types import Tensor

# A variance at which a draw equals its mean to the last digit. At zero the shape is infinite.
_NO_VARIANCE = 1e-60


class GammaWhiteNoise:
    """A positive increment with mean `dt` and variance `sigma**2 * dt`: pomp's `rgammawn`.

    Multiply a rate by `dw / dt` to give it noise that does not depend on the length of a step.

    Parameters
    ----------
    name : str
        `GammaWhiteNoise.dist(sigma, dt)` takes none.
    sigma : float or tensor
        The intensity. At zero the increment is `dt`.
    dt : float or tensor
    **kwargs
        As for any PyMC distribution, such as `shape` and `dims`.
    """

    def __new__(cls, name: str, sigma: Any, dt: Any, **kwargs: Any) -> Tensor:
        return pm.Gamma(name, **_gamma(sigma, dt), **kwargs)

    @classmethod
    def dist(cls, sigma: Any, dt: Any, **kwargs: Any) -> Tensor:
        return pm.Gamma.dist(**_gamma(sigma, dt), **kwargs)


def _gamma(sigma: Any, dt: Any) -> dict[str, Tensor]:
    sigma, dt = (pt.as_tensor(np.asarray(x) if np.isscalar(x) else x) for x in (sigma, dt))
    variance = pt.maximum(sigma.astype("float64") ** 2, _NO_VARIANCE)
    return {"alpha": dt / variance, "beta": pt.switch(sigma < 0, -1.0, 1 / variance)}
