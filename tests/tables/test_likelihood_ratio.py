import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm
from oracles import QUIET
from scipy import stats

import ssm_gpo as ssm

RNG = np.random.default_rng(0)
U = RNG.normal(size=60)
Y = 0.3 * U + RNG.normal(size=60)


def fitted(fixed=(), y=Y, **options):
    with pm.Model() as model:
        b, s = pm.Normal("b"), pm.HalfNormal("s")
        ssm.StateSpace(
            "m",
            lambda: {"x": 0.0},
            lambda: pm.Normal("x", 0, 0.6 * s),
            lambda x, u: pm.Normal("y", x + b * u, 0.8 * s),
            data={"y": y, "u": U},
        )
    return ssm.fit(model=pm.do(model, dict(fixed)) if fixed else model, **QUIET | options)


@pytest.mark.parametrize("filter_type", ["kalman", "bootstrap"])
def test_against_least_squares(filter_type):
    fits = fitted({"b": 0.0}, filter_type=filter_type), fitted(filter_type=filter_type)
    found = ssm.likelihood_ratio_test(*fits)
    right = -len(Y) * np.log(sm.OLS(Y, U).fit().ssr / (Y @ Y))
    assert (found["mc_error"] > 0) == (filter_type == "bootstrap")
    assert found["statistic"] == pytest.approx(right, abs=1e-4 + 4 * found["mc_error"])
    assert found["df"] == 1
    assert found["p_lower"] <= found["p_value"] <= found["p_upper"]
    assert found["p_value"] == pytest.approx(stats.chi2.sf(right, 1), rel=0.3)


def test_fits_that_cannot_be_tested():
    small, large = fitted({"b": 0.0}), fitted()
    with pytest.raises(ValueError, match="Pass the smaller first"):
        ssm.likelihood_ratio_test(large, small)
    with pytest.warns(ssm.SSMWarning, match="nats worse"):
        ssm.likelihood_ratio_test(large, small, df=1)
    with pytest.raises(ValueError, match="different observations"):
        ssm.likelihood_ratio_test(small, fitted(y=2 * Y))
    with pytest.raises(ValueError, match="use_prior=False"):
        ssm.likelihood_ratio_test(small, fitted(use_prior=True))
