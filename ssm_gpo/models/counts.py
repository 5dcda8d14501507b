"""Models of counts: regression, a population, an epidemic."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ssm_gpo._types import Tensor
from ssm_gpo.models._observed import observed_column
from ssm_gpo.spec.data.containers import as_table
from ssm_gpo.spec.statespace import StateSpace


def poisson_autoregression(
    data: Any, *, observed: str | None = None, covariates: Sequence[str] = ()
) -> pm.Model:
    """Poisson counts whose log-mean is `intercept`, `beta` times the covariates, and an AR(1) `x`.

    The state's parameters are `phi` and `sigma`. The prior on `beta` suits standardised covariates.
    """
    covariates = [covariates] if isinstance(covariates, str) else list(covariates)
    column, values = observed_column(data, observed, covariates)
    headers = list(map(as_table(data).header, covariates))
    with pm.Model(coords={"covariate": covariates} if covariates else None) as model:
        intercept = pm.Normal("intercept", np.log(abs(values.mean()) + 0.1), 2)
        beta = pm.Normal("beta", 0, 1, dims="covariate") if covariates else []
        phi = pm.Uniform("phi", -1, 1)
        sigma = pm.HalfNormal("sigma", 1)

        def initial() -> None:
            pm.Normal("x", 0, sigma / pm.math.sqrt(1 - phi**2))

        def transition(x: Tensor) -> None:
            pm.Normal("x", phi * x, sigma)

        def observation(x: Tensor, **columns: Tensor) -> None:
            effect = sum(beta[i] * columns[header] for i, header in enumerate(headers))
            pm.Poisson(column, pm.math.exp(intercept + effect + x))

        StateSpace("counts", initial, transition, observation, data=data)
    return model


def ricker(data: Any, *, observed: str | None = None) -> pm.Model:
    """Ricker's map with log-normal noise, counted with Poisson error: `log_r`, `sigma`, `phi`.

    The population `n` is in units of its density dependence, n' = r n exp(-n + noise), and a count
    has the mean `phi` n.
    """
    column, values = observed_column(data, observed)
    with pm.Model() as model:
        log_r = pm.HalfNormal("log_r", 3)
        sigma = pm.HalfNormal("sigma", 1)
        phi = pm.LogNormal("phi", np.log(abs(values.mean()) + 0.1), 1.5)

        def initial() -> None:
            pm.LogNormal("n", pm.math.log((values[0] + 1) / phi), 1)

        def transition(n: Tensor) -> None:
            pm.LogNormal("n", log_r + pm.math.log(n) - n, sigma)

        def observation(n: Tensor) -> None:
            pm.Poisson(column, phi * n)

        StateSpace("ricker", initial, transition, observation, data=data)
    return model


def sir(
    data: Any,
    *,
    population: int,
    recovery_rate: float,
    dt: Any,
    initial_infected: int = 1,
    observed: str | None = None,
    t0: Any = None,
) -> pm.Model:
    """A chain-binomial SIR epidemic whose recoveries are reported, with negative binomial error.

    The parameters are the contact rate `beta`, the share `eta` that starts susceptible, the
    reporting rate `rho` and the dispersion `k`. Rates are per unit of the index, or per day if it
    holds dates. `t0` and `dt` are as in `StateSpace`: give a `dt` well below the infectious period.
    """
    column, _ = observed_column(data, observed)
    if not (population >= initial_infected >= 1 and recovery_rate > 0):
        raise ValueError(
            "sir needs population >= initial_infected >= 1, and a positive recovery_rate."
        )
    with pm.Model() as model:
        beta = pm.LogNormal("beta", np.log(4 * recovery_rate), 1)
        eta = pm.Uniform("eta", 0, 1)
        rho = pm.Uniform("rho", 0, 1)
        k = pm.LogNormal("k", np.log(10), 1)

        def initial() -> dict[str, Any]:
            at_risk = pm.math.round(eta * (population - initial_infected))
            return {"susceptible": at_risk, "infectious": initial_infected, "incidence": 0}

        def transition(
            susceptible: Tensor, infectious: Tensor, incidence: Tensor, dt: Tensor
        ) -> None:
            force = beta * infectious / population
            new = pm.Binomial("infections", susceptible, -pt.expm1(-force * dt))
            old = pm.Binomial("recoveries", infectious, -pt.expm1(-recovery_rate * dt))
            pm.Deterministic("susceptible", susceptible - new)
            pm.Deterministic("infectious", infectious + new - old)
            pm.Deterministic("incidence", incidence + old)

        def observation(incidence: Tensor) -> None:
            pm.NegativeBinomial(column, mu=rho * incidence, alpha=k)

        StateSpace(
            "epidemic",
            initial,
            transition,
            observation,
            data=data,
            t0=t0,
            dt=dt,
            accumulators=["incidence"],
        )
    return model
