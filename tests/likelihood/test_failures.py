"""A filter that fails, and a request that is too large, say so."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from oracles import AR_PARAMS, BACKENDS, QUIET, ar_data, ar_model

import ssm_gpo as ssm


def counts_model(y, observation):
    with pm.Model() as model:
        sigma = pm.HalfNormal("sigma")
        data = pd.Series(y, index=range(2001, 2001 + len(y)))
        ssm.StateSpace(
            "counts",
            lambda: {"x": 0},
            lambda x: pm.Normal("x", 0.5 * x, sigma),
            observation,
            data=data,
        )
    return model


def outlier():
    return counts_model([4, 6, 5000, 5], lambda x: pm.Poisson("y", 5 * pm.math.exp(x)))


def impossible():
    return counts_model([4, 6, 50, 5], lambda x: pm.Binomial("y", 10, pm.math.sigmoid(x)))


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("filter_type", ["bootstrap", "sqmc"])
def test_collapse_and_zero_likelihood(filter_type, backend):
    options = {"filter_type": filter_type, "backend": backend, "random_seed": 1}
    with pytest.warns(
        ssm.SSMWarning, match=r"collapsed at time 2003 \(row 2 of 'counts', y = 5000\)"
    ):
        assert -40_000 < ssm.loglik({"sigma": 0.2}, model=outlier(), **options) < -20_000
    assert ssm.loglik({"sigma": 0.2}, model=impossible(), **options) == -np.inf


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("filter_type", ["bootstrap", "guided", "sqmc", "kalman"])
@pytest.mark.parametrize(
    "params", [{"phi": 0.5, "sigma": -1}, {"phi": 1e200, "sigma": 1}, {"phi": np.inf, "sigma": 1}]
)
def test_invalid_or_exploding_gives_minus_infinity(params, filter_type, backend):
    assert (
        ssm.loglik(params, model=ar_model(ar_data()), filter_type=filter_type, backend=backend)
        == -np.inf
    )


@pytest.mark.parametrize(
    "call",
    [
        lambda: ssm.fit(**QUIET),
        lambda: ssm.smooth_states({"sigma": 1}, **QUIET),
        lambda: ssm.sample(start={"sigma": 1}, **QUIET),
    ],
)
def test_a_failure_names_the_time_the_observation_and_the_states(call):
    with (
        impossible(),
        pytest.raises(ValueError, match=r"at time 2003 .*y = 50.*states there were x from"),
    ):
        call()


@pytest.mark.parametrize(
    "call",
    [
        lambda: ssm.smooth_states(AR_PARAMS, n_particles=10**9),
        lambda: ssm.loglik(AR_PARAMS, n_particles=10**12),
        lambda: ssm.simulate(AR_PARAMS, draws=10**11),
        lambda: ssm.filter_states(AR_PARAMS, draws=10**11),
        lambda: ssm.forecast(AR_PARAMS, periods=10**11),
        lambda: ssm.sample(draws=10**12),
    ],
)
def test_what_cannot_fit_in_memory_is_refused_with_the_figure(call):
    with ar_model(ar_data(1000)), pytest.raises(MemoryError, match=r"would need [\d,.]+ GiB"):
        call()
