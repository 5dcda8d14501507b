"""What users try first: loose headers, NumPy on symbols, and PyMC's and ArviZ's own tools."""

import subprocess
import sys

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from oracles import QUIET, ar_data, ar_model, nile_model, watching
from scipy import stats

import ssm_gpo as ssm
from ssm_gpo._compat import PYMC_6

DAYS = pd.date_range("2022-03-01", periods=3)
FRAME = pd.DataFrame({"y": [0.5, 2.0, -1.0], "wind": [1.0, 0.25, 0.5]}, DAYS)
EXACT = stats.norm.logpdf(FRAME["y"], FRAME["wind"]).sum()
TABLE = np.array([1.0, 2.0, 3.0])


def windy(data):
    return ssm.loglik({}, model=watching(0.0, lambda x, wind: pm.Normal("y", x + wind), data))


@pytest.mark.parametrize("headers", [["Y", "WIND"], [" y", "Wind "], ["\ufeffy", "wind\xa0"]])
def test_a_header_in_another_case_or_with_spaces(headers):
    assert windy(FRAME.set_axis(headers, axis=1)) == pytest.approx(EXACT)


def test_the_exact_header_wins_and_two_near_ones_are_refused():
    assert windy(FRAME.assign(Wind=9.0)) == pytest.approx(EXACT)
    with pytest.raises(ValueError, match="each of 'Wind', 'WIND' could be meant"):
        windy(FRAME.assign(Wind=9.0, WIND=8.0).drop(columns="wind"))


def test_empty_rows_with_no_time_are_dropped():
    padded = FRAME.reindex([DAYS[0], pd.NaT, *DAYS[1:], pd.NaT])
    assert windy(padded) == windy(padded.reset_index(names="date")) == pytest.approx(EXACT)
    padded.iloc[1, 0] = 3.0
    with pytest.raises(ValueError, match="has no time"):
        windy(padded)


@pytest.mark.parametrize(
    "mean", [lambda t: np.interp(t, TABLE, TABLE), lambda t: TABLE[t], lambda t: round(t / 2)]
)
def test_numpy_and_python_on_a_symbol_get_advice(mean):
    with pytest.raises((TypeError, ValueError, IndexError), match="are symbolic here"):
        watching(0.0, lambda t: pm.Normal("y", mean(t)), [0.0, 1.0])


def test_a_mean_inside_a_square_is_not_taken_for_frozen_noise():
    with pm.Model():
        mu = pm.Normal("mu")
        ssm.StateSpace(
            "garch",
            lambda: {"h": 2.0},
            lambda h, before: {"h": 0.5 * h + 0.25 * (before - mu) ** 2},
            lambda h: pm.Normal("y", mu, h**0.5),
            data={"y": [0.0], "before": [3.0]},
        )
        assert ssm.loglik({"mu": 1.0}) == pytest.approx(stats.norm.logpdf(0, 1, 2**0.5))


def test_the_model_can_be_drawn():
    model = ar_model(ar_data())
    assert {"phi --> ar", "sigma --> ar"} <= set(pm.model_to_mermaid(model).splitlines())
    assert "phi -> ar" in pm.model_to_graphviz(model).source


def test_the_estimate_alone_and_a_fit_as_the_start():
    with nile_model():
        fitted = ssm.fit(**QUIET)
        top = fitted["optimizer_result"]["loglik"].item()
        assert ssm.loglik(fitted["mle"]) == pytest.approx(top)
        assert ssm.simulate(fitted["mle"]).attrs["parameter_draws"] == 1
        for function in (ssm.filter_states, ssm.smooth_states):
            assert function(fitted["mle"], draws=200, **QUIET).attrs["parameter_draws"] == 1
        assert ssm.forecast(fitted["mle"], periods=1, **QUIET).attrs["parameter_draws"] == 1
        for start in (fitted, fitted["mle"]):
            again = ssm.fit(initvals=start, **QUIET)
            assert again["evaluations"]["loglik"][0] == pytest.approx(top)


@pytest.mark.filterwarnings("ignore::matplotlib.MatplotlibDeprecationWarning")
@pytest.mark.skipif(PYMC_6, reason="ArviZ 1 has no plot_ppc")
def test_a_predictive_check_with_a_missing_count():
    with pm.Model():
        rate = pm.HalfNormal("rate", 5)
        functions = lambda: {"x": 1.0}, lambda x: {"x": x}, lambda x: pm.Poisson("y", rate * x)
        ssm.StateSpace("s", *functions, data=[3, np.nan, 5, 2])
        fitted = ssm.fit(draws=20, **QUIET)
        ssm.simulate(fitted, extend_inferencedata=True, random_seed=1)
    assert len(az.plot_ppc(fitted).lines) > 20


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce the limit")
def test_the_memory_check_knows_ulimit():
    code = """
import resource
import ssm_gpo as ssm
model = ssm.models.stochastic_volatility([0.1, -0.2])
with open("/proc/self/statm") as file:
    used = int(file.read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**30, used + 2**30))
ssm.loglik({}, model=model, n_particles=20_000_000)
"""
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "would need 3.0 GiB of memory, and this process can have" in result.stderr
