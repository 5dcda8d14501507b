import numpy as np
import pandas as pd
import pymc as pm
import pytest
from oracles import QUIET

import ssm_gpo as ssm


def test_compare_takes_any_pymc_trace(river_fit):
    with pm.Model():
        pm.Normal("sigma_obs", 120, 10)
        pm.Normal("other")
        foreign = pm.sample(
            200,
            tune=200,
            chains=2,
            cores=1,
            step=pm.Metropolis(),
            compute_convergence_checks=False,
            **QUIET,
        )
    table = ssm.compare({"GPO": river_fit, "PyMC": foreign})
    assert table.index.tolist() == [("sigma_obs", "GPO"), ("sigma_obs", "PyMC")]
    assert table["estimate"].iloc[1] == pytest.approx(
        foreign["posterior"]["sigma_obs"].values.mean()
    )


def test_the_table_of_models(river_fit):
    flow = pd.Series(river_fit["observed_data"]["flow"].values)
    other = ssm.fit(model=ssm.models.linear_gaussian(flow), **QUIET)
    table = ssm.compare_models({"level": river_fit, "AR": other})
    assert table.loc["level", "aic"] == pytest.approx(4 + 2 * 639.2, abs=0.5)
    np.testing.assert_allclose(
        table["bic"] - table["aic"], table["n_parameters"] * (np.log(100) - 2)
    )
    assert table["delta_aic"].iloc[0] == 0 < table["delta_aic"].iloc[1]
    assert table.loc["AR", "loglik_se"] == 0 < table.loc["level", "loglik_se"]
    with pytest.warns(ssm.SSMWarning, match="different observations"):
        ssm.compare_models(
            {"all": river_fit, "part": ssm.fit(model=ssm.models.local_level(flow[:80]), **QUIET)}
        )
