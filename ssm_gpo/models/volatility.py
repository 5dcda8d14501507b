"""Stochastic volatility. The state `x` is the log-variance of returns that have mean zero."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm

from ssm_gpo._types import Array, Tensor
from ssm_gpo.models._observed import observed_column
from ssm_gpo.spec.statespace import StateSpace


def stochastic_volatility(data: Any, *, observed: str | None = None) -> pm.Model:
    """Normal returns, and an AR(1) log-variance: `mu`, `rho`, `sigma`."""
    column, values = observed_column(data, observed)
    with pm.Model() as model:

        def observation(x: Tensor) -> None:
            pm.Normal(column, 0, pm.math.exp(x / 2))

        StateSpace("returns", *_autoregression(*_parameters(values)), observation, data=data)
    return model


def stochastic_volatility_t(data: Any, *, observed: str | None = None) -> pm.Model:
    """As `stochastic_volatility`, with Student-t returns of `nu` degrees of freedom."""
    column, values = observed_column(data, observed)
    with pm.Model() as model:
        initial, transition = _autoregression(*_parameters(values))
        nu = pm.Gamma("nu", 2, 0.1)

        def observation(x: Tensor) -> None:
            pm.StudentT(column, nu=nu, mu=0, sigma=pm.math.exp(x / 2))

        StateSpace("returns", initial, transition, observation, data=data)
    return model


def stochastic_volatility_leverage(data: Any, *, observed: str | None = None) -> pm.Model:
    """As `stochastic_volatility`, with `leverage`: a return's correlation with x's next shock."""
    column, values = observed_column(data, observed)
    with pm.Model() as model:
        mu, rho, sigma = _parameters(values)
        leverage = pm.Uniform("leverage", -1, 1)

        def initial() -> None:
            pm.Normal("x", mu, sigma / pm.math.sqrt(1 - rho**2))
            pm.Normal("shock", 0, 1)

        def transition(x: Tensor, shock: Tensor) -> None:
            pm.Deterministic("x", mu + rho * (x - mu) + sigma * shock)
            pm.Normal("shock", 0, 1)

        def observation(x: Tensor, shock: Tensor) -> None:
            scale = pm.math.exp(x / 2)
            pm.Normal(column, leverage * shock * scale, pm.math.sqrt(1 - leverage**2) * scale)

        StateSpace("returns", initial, transition, observation, data=data)
    return model


def _parameters(values: Array) -> tuple[Tensor, Tensor, Tensor]:
    mu = pm.Normal("mu", np.log(np.mean(values**2) or 1.0), 2)
    return mu, pm.Uniform("rho", -1, 1), pm.HalfNormal("sigma", 1)


def _autoregression(
    mu: Tensor, rho: Tensor, sigma: Tensor
) -> tuple[Callable[..., None], Callable[..., None]]:
    def initial() -> None:
        pm.Normal("x", mu, sigma / pm.math.sqrt(1 - rho**2))

    def transition(x: Tensor) -> None:
        pm.Normal("x", mu + rho * (x - mu), sigma)

    return initial, transition
