"""Two linear models with many parameters, on simulated data, each with statsmodels' one climb."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import statsmodels.api as sm
from nuts import yields
from peers.nuts_problems import MATURITIES, yields_data
from scipy import signal

import ssm_gpo as ssm

# statsmodels' default of 50 iterations would stop it far short on both.
_ITERATIONS = 2000


class YieldCurve(sm.tsa.statespace.MLEModel):
    """Its parameters: the mean, the transition, the factor, and logs of the decay and the noise."""

    start_params = np.r_[
        [7, -1, 0], 0.8 * np.eye(3).ravel(), [0.7, 0, 0.7, 0, 0, 0.7], np.log([0.06, *[0.2] * 17])
    ]

    def __init__(self, rows):
        super().__init__(rows, k_states=3, initialization="stationary")
        self["state_cov"] = np.eye(3)

    def update(self, params, **options):
        mean, transition, packed, logs = np.split(super().update(params, **options), [3, 12, 18])
        factor, scaled = np.zeros((3, 3), logs.dtype), np.exp(logs[0]) * MATURITIES
        factor[np.tril_indices(3)] = packed
        slope = (1 - np.exp(-scaled)) / scaled
        design = np.column_stack([np.ones(len(slope)), slope, slope - np.exp(-scaled)])
        self["design"], self["obs_intercept"] = design, design @ mean
        self["transition"], self["selection"] = transition.reshape(3, 3), factor
        self["obs_cov"] = np.diag(np.exp(2 * logs[1:]))


def climbed(peer):
    return lambda: peer.fit(maxiter=_ITERATIONS, maxfun=10**7, disp=False).llf


def yield_curve(rows=None):
    """Three factors behind 17 yields over 348 months: 36 parameters."""
    rows = yields_data() if rows is None else rows
    with pm.Model() as model:
        yields(rows)
    return model, climbed(YieldCurve(rows))


def one_factor(rows=None):
    """One factor behind 60 series of 300 rows: 181 parameters."""
    if rows is None:
        rng = np.random.default_rng(3)
        common = signal.lfilter([1], [1, -0.7], rng.normal(size=300))
        means, weights, sds = (
            rng.normal(size=60),
            rng.uniform(-0.5, 1.5, 60),
            rng.uniform(0.5, 2, 60),
        )
        rows = rng.normal(means + np.outer(common, weights), sds)
    with pm.Model() as model:
        level, weight = pm.Normal("level", 0, 2, shape=60), pm.Normal("weight", shape=60)
        sd, rho = pm.HalfNormal("sd", 2, shape=60), pm.Uniform("rho", -1, 1)
        ssm.StateSpace(
            "common",
            lambda: pm.Normal("x", 0, pt.power(1 - rho**2, -0.5)),
            lambda x: pm.Normal("x", rho * x),
            lambda x: pm.Normal("y", level + weight * x, sd),
            data={"y": rows},
        )
    peer = sm.tsa.DynamicFactor(rows, k_factors=1, factor_order=1, exog=np.ones(len(rows)))
    return model, climbed(peer)
