"""Ready-made models. Each returns a new `pm.Model`, and is short enough to copy and change.

`data` is anything that `StateSpace` takes, and `observed` names its column if it has several. The
priors are weak and follow the scale of the data.
"""

from ssm_gpo.models.counts import poisson_autoregression, ricker, sir
from ssm_gpo.models.gaussian import linear_gaussian, local_level
from ssm_gpo.models.volatility import (
    stochastic_volatility,
    stochastic_volatility_leverage,
    stochastic_volatility_t,
)

__all__ = [
    "linear_gaussian",
    "local_level",
    "poisson_autoregression",
    "ricker",
    "sir",
    "stochastic_volatility",
    "stochastic_volatility_leverage",
    "stochastic_volatility_t",
]
