"""Likelihoods with different numbers of flat states differ by a power of the data's units."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from oracles import QUIET

import ssm_gpo as ssm

RNG = np.random.default_rng(3)
FRAME = pd.DataFrame({"plot": np.repeat(["a", "b"], 25), "y": RNG.normal(size=50).cumsum()})


def fitted(start):
    with pm.Model():
        step = pm.HalfNormal("step")
        ssm.StateSpace(
            "growth",
            lambda: start("x"),
            lambda x: pm.Normal("x", x, step),
            lambda x: pm.Normal("y", x, 0.3),
            data=FRAME,
            by="plot",
        )
        return ssm.fit(draws=10, **QUIET)


@pytest.fixture(scope="module")
def fits():
    return {"flat": fitted(pm.Flat), "proper": fitted(pm.Normal)}


def test_a_comparison_says_that_the_counts_differ(fits):
    with pytest.warns(ssm.SSMWarning, match="2 in 'flat', 0 in 'proper'"):
        ssm.compare_models(fits)
    with pytest.warns(ssm.SSMWarning, match="0 in the restricted, 2 in the full"):
        ssm.likelihood_ratio_test(fits["proper"], fits["flat"], df=1)
    assert len(ssm.compare_models({"one": fits["flat"], "same": fits["flat"]})) == 2


def test_a_trace_without_the_count_still_compares(fits):
    older = fits["proper"].copy()
    del older["mle"].attrs["n_flat_states"]
    assert len(ssm.compare_models({"older": older, "proper": fits["proper"]})) == 2
    with pytest.warns(ssm.SSMWarning, match="an unrecorded number in 'older'"):
        ssm.compare_models({"older": older, "flat": fits["flat"]})


def test_a_random_effect_with_a_flat_prior_counts_too(fits):
    with pm.Model(coords={"plot": ["a", "b"]}):
        step, level = pm.HalfNormal("step"), pm.Flat("level", dims="plot")
        ssm.StateSpace(
            "growth",
            lambda plot: {"x": level[plot]},
            lambda x: pm.Normal("x", x, step),
            lambda x: pm.Normal("y", x, 0.3),
            data=FRAME,
            by="plot",
        )
        effects = ssm.fit(marginalize="level", draws=10, **QUIET)
    table = ssm.compare_models({"effects": effects, "states": fits["flat"]})
    # The diffuse likelihood of Durbin and Koopman keeps a normal constant for each flat state.
    gap = table["loglik"]["effects"] - table["loglik"]["states"]
    assert gap == pytest.approx(np.log(2 * np.pi), abs=0.01)
    with pytest.warns(ssm.SSMWarning, match="2 in 'effects', 0 in 'proper'"):
        ssm.compare_models({"effects": effects, "proper": fits["proper"]})
