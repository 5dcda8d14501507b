"""Linear Gaussian models."""

from typing import Any

import pymc as pm

from ssm_gpo._types import Tensor
from ssm_gpo.models._observed import observed_column
from ssm_gpo.spec.statespace import StateSpace


def linear_gaussian(data: Any, *, observed: str | None = None) -> pm.Model:
    """A stationary AR(1) state `x`, seen with noise: `mu`, `phi`, `sigma_state`, `sigma_obs`."""
    column, values = observed_column(data, observed)
    scale = values.std() or 1.0
    with pm.Model() as model:
        mu = pm.Normal("mu", values.mean(), 2 * scale)
        phi = pm.Uniform("phi", -1, 1)
        sigma_state = pm.HalfNormal("sigma_state", scale)
        sigma_obs = pm.HalfNormal("sigma_obs", scale)

        def initial() -> None:
            pm.Normal("x", mu, sigma_state / pm.math.sqrt(1 - phi**2))

        def transition(x: Tensor) -> None:
            pm.Normal("x", mu + phi * (x - mu), sigma_state)

        def observation(x: Tensor) -> None:
            pm.Normal(column, x, sigma_obs)

        StateSpace("linear_gaussian", initial, transition, observation, data=data)
    return model


def local_level(data: Any, *, observed: str | None = None) -> pm.Model:
    """A random walk `level`, seen with noise: `sigma_level`, `sigma_obs`.

    The level starts at the first observation, give or take three standard deviations of the data.
    """
    column, values = observed_column(data, observed)
    scale = values.std() or 1.0
    with pm.Model() as model:
        sigma_level = pm.HalfNormal("sigma_level", scale)
        sigma_obs = pm.HalfNormal("sigma_obs", scale)

        def initial() -> None:
            pm.Normal("level", values[0], 3 * scale)

        def transition(level: Tensor) -> None:
            pm.Normal("level", level, sigma_level)

        def observation(level: Tensor) -> None:
            pm.Normal(column, level, sigma_obs)

        StateSpace("local_level", initial, transition, observation, data=data)
    return model
