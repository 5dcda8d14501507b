"""Each ready-made model recovers the parameters of data that was simulated here in plain NumPy."""

import numpy as np
import pandas as pd
import pytest
from oracles import QUIET

import ssm_gpo as ssm


def autoregression(shocks, phi):
    x = np.zeros(len(shocks))
    for i in range(1, len(x)):
        x[i] = phi * x[i - 1] + shocks[i - 1]
    return x


def linear(rng):
    y = 5 + autoregression(rng.normal(0, 2, 300), 0.8) + rng.normal(0, 2, 300)
    return ssm.models.linear_gaussian(y), {"mu": 5, "phi": 0.8, "sigma_state": 2, "sigma_obs": 2}


def level(rng):
    y = pd.DataFrame({"depth": rng.normal(0, 1, 200).cumsum() + rng.normal(0, 2, 200), "note": "-"})
    return ssm.models.local_level(y, observed="depth"), {"sigma_level": 1, "sigma_obs": 2}


def volatility(rng, make=ssm.models.stochastic_volatility, nu=np.inf, leverage=0.0):
    shocks = rng.normal(size=400)
    errors = rng.normal(size=400) if nu == np.inf else rng.standard_t(nu, 400)
    y = np.exp((autoregression(0.5 * shocks, 0.9) - 1) / 2) * (
        leverage * shocks + np.sqrt(1 - leverage**2) * errors
    )
    return make(y), {"mu": -1, "rho": 0.9, "sigma": 0.5}


def student(rng):
    model, truth = volatility(rng, ssm.models.stochastic_volatility_t, nu=3)
    return model, truth | {"nu": 3}


def with_leverage(rng):
    model, truth = volatility(rng, ssm.models.stochastic_volatility_leverage, leverage=-0.6)
    return model, truth | {"leverage": -0.6}


def counts(rng):
    u = rng.normal(size=150)
    y = rng.poisson(np.exp(2 + 0.4 * u + autoregression(rng.normal(0, 0.3, 150), 0.6)))
    model = ssm.models.poisson_autoregression(
        {"cases": y, "air temperature": u}, covariates=["air temperature"]
    )
    return model, {"intercept": 2, "beta": 0.4, "phi": 0.6, "sigma": 0.3}


def ricker(rng):
    n = [2.0]
    for _ in range(80):
        n.append(n[-1] * np.exp(2.2 - n[-1] + rng.normal(0, 0.3)))
    return ssm.models.ricker(rng.poisson(15 * np.array(n[1:]))), {
        "log_r": 2.2,
        "sigma": 0.3,
        "phi": 15,
    }


@pytest.mark.parametrize(
    "case", [linear, level, volatility, student, with_leverage, counts, ricker]
)
def test_recovery(case):
    model, truth = case(np.random.default_rng(3))
    fitted = ssm.fit(model=model, **QUIET)
    assert set(fitted["mle"].data_vars) == set(truth)
    for name, value in truth.items():
        assert abs(fitted["mle"][name].item() - value) < 3.5 * fitted["std_error"][name].item()


def test_the_epidemic_has_the_classical_final_size():
    model = ssm.models.sir(
        np.zeros(60), population=100_000, recovery_rate=0.5, dt=0.05, initial_infected=100
    )
    draws = ssm.simulate(
        {"beta": 2, "eta": 0.5, "rho": 0.3, "k": 50}, draws=50, model=model, random_seed=1
    )
    # With R0 = 2 the share z that is infected solves z = 1 - exp(-2 z).
    assert draws["incidence"].sum("time").mean() / 50_000 == pytest.approx(0.7968, abs=0.02)
    assert draws["y"].sum() / draws["incidence"].sum() == pytest.approx(0.3, abs=0.01)


def test_the_observed_column_must_be_clear():
    with pytest.raises(ValueError, match="Name one with observed="):
        ssm.models.local_level({"a": [1, 2], "b": [1, 2]})
