"""The search space of a parameter is its prior's support."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from compiler.distribution_table import ARGUMENTS
from oracles import QUIET

import ssm_gpo as ssm
from ssm_gpo.likelihood.function import Likelihood

INF = np.inf
POSITIVE = "ChiSquared Exponential Gamma HalfCauchy HalfNormal HalfStudentT InverseGamma LogNormal"
WHOLE_LINE = "AsymmetricLaplace Cauchy ExGaussian Gumbel Laplace Logistic Moyal Normal SkewNormal"
SUPPORTS = {
    **dict.fromkeys([*POSITIVE.split(), "Rice", "Wald", "Weibull"], (0, INF)),
    **dict.fromkeys([*WHOLE_LINE.split(), "SkewStudentT", "StudentT"], (-INF, INF)),
    **dict.fromkeys(["Beta", "Kumaraswamy", "LogitNormal"], (0, 1)),
    "Censored": (0.5, 2),
    "Interpolated": (0, 2),
    "Pareto": (2, INF),
    "Triangular": (0, 3),
    "Truncated": (0.5, 3),
    "TruncatedNormal": (0.5, INF),
    "Uniform": (-1.5, 2),
}


def with_prior(declare, data=(0.0,), observation=lambda a: pm.Normal("y", a.sum())):
    with pm.Model() as model:
        a = declare()
        ssm.StateSpace(
            "s", lambda: {"x": 0.5}, lambda x: {"x": x}, lambda: observation(a), data=list(data)
        )
    return model


def test_every_continuous_prior_of_one_number_is_listed():
    module = pm.distributions.continuous
    names = {name for name in module.__all__ if name in ARGUMENTS}
    assert names - SUPPORTS.keys() == {"VonMises"}


@pytest.mark.filterwarnings("ignore:::pytensor", "ignore:Scan return signature")
@pytest.mark.parametrize("name", SUPPORTS)
def test_each_prior(name):
    arguments = ARGUMENTS[name](pt.constant(1.5, dtype="float64"))
    space = Likelihood(with_prior(lambda: getattr(pm, name)("a", **arguments))).space
    np.testing.assert_allclose(space.limits["a"], SUPPORTS[name], rtol=1e-7)


@pytest.mark.parametrize(
    ("declare", "support"),
    [
        (lambda: pm.Wald("a", 1, 1, alpha=2), (2, INF)),
        (lambda: pm.HalfNormal("a", default_transform=None), (0, INF)),
        (lambda: pm.CustomDist("a", dist=lambda size: pt.exp(pm.Normal.dist(size=size))), (0, INF)),
        (lambda: pm.CustomDist("a", logp=lambda a: pt.switch(abs(a) < 3, 0, -INF)), (-3, 3)),
    ],
)
def test_edges_that_only_the_density_knows(declare, support):
    space = Likelihood(with_prior(declare)).space
    np.testing.assert_allclose(space.limits["a"], support, rtol=1e-12)


def test_a_fit_stays_inside():
    model = with_prior(lambda: pm.LogitNormal("a"), [7, 9, 8], lambda a: pm.Poisson("y", 5 * a))
    with pytest.warns(ssm.SSMWarning, match="on its upper bound, 1"):
        fitted = ssm.fit(model=model, **QUIET)
    assert 0.999 < fitted["mle"]["a"] <= fitted["evaluations"]["a"].max() <= 1


@pytest.mark.parametrize(
    ("value", "fault"), [([0.2, 0.9], "sums to 1.1"), ([1.2, -0.2], "negative element")]
)
def test_a_value_outside_a_simplex_is_refused(value, fault):
    model = with_prior(lambda: pm.Dirichlet("a", [1, 1]))
    with pytest.raises(ValueError, match=fault):
        ssm.loglik({"a": value}, model=model)
