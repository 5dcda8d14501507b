"""`az.loo_pit` with missing rows, against the normal law of independent observations."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from oracles import QUIET
from scipy import stats

import ssm_gpo as ssm
from ssm_gpo._compat import PYMC_6

Y = np.random.default_rng(5).normal(2, 1, 36)
Y[[3, 20]] = np.nan
SEEN = Y[~np.isnan(Y)]
PANEL = pd.DataFrame({"y": Y, "well": np.repeat(["east", "west"], [20, 16])})


@pytest.mark.filterwarnings("ignore:Estimated shape parameter", "ignore:The inplace keyword")
@pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated")
@pytest.mark.parametrize(
    ("options", "order"), [({"data": Y}, 1), ({"data": PANEL, "by": "well"}, -1)]
)
def test_each_observation_meets_its_own_predictions(options, order):
    with pm.Model():
        mean = pm.Normal("mean", 0, 5)
        ssm.StateSpace(
            "depth",
            lambda: {"x": 0.0},
            lambda x: pm.Normal("x", mean, 0.6),
            lambda x: pm.Normal("y", x, 0.8),
            **options,
        )
        fit = ssm.fit(draws=1500, **QUIET)
        additions = [
            lambda: ssm.compute_log_likelihood(fit, **QUIET),
            lambda: ssm.simulate(fit, extend_inferencedata=True, random_seed=1),
        ]
        for add in 2 * additions[::order]:
            add()
        # The fit is still known as one of these data.
        assert "mean" in str(ssm.profile(fit, progressbar=False))
    found = az.loo_pit(fit)["y"] if PYMC_6 else az.loo_pit(fit, y="y")
    others = (SEEN.sum() - SEEN) / (len(SEEN) - 1)
    right = stats.norm.cdf(SEEN, others, np.sqrt(1 + 1 / (len(SEEN) - 1)))
    np.testing.assert_allclose(found, right, atol=0.06)
    assert int(fit["posterior_predictive_all_rows"]["y"][0, 0].count()) == len(Y)
