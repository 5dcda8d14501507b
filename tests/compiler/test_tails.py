"""Observation densities far out in their tails, against formulas that are written for that."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from oracles import BACKENDS
from scipy import special, stats
from scipy.special import log_expit, log_ndtr

import ssm_gpo as ssm

CUTS = np.array([-0.5, 1.5])


def negative_binomial(y, log_mean, size):
    odds = log_mean - np.log(size)
    ways = np.log(size + np.arange(y)).sum() - special.gammaln(y + 1)
    return ways + y * log_expit(odds) + size * log_expit(-odds)


# The distribution given the state, an observation, and its log-density.
CASES = {
    "mean": (
        lambda name, x: pm.NegativeBinomial(name, mu=2 * pt.exp(x), alpha=3),
        4,
        lambda x: negative_binomial(4, x + np.log(2), 3),
    ),
    "inflated": (
        lambda name, x: pm.ZeroInflatedNegativeBinomial(name, 0.7, mu=pt.exp(x), alpha=3),
        1,
        lambda x: np.log(0.7) + negative_binomial(1, x, 3),
    ),
    "dispersion": (
        lambda name, x: pm.NegativeBinomial(name, mu=4, alpha=pt.exp(x)),
        2,
        lambda x: negative_binomial(2, np.log(4), np.exp(x)),
    ),
    "trials": (
        lambda name, x: pm.Binomial(name, np.array([6, 4]), logit_p=x),
        [1, 4],
        lambda x: np.log(6) + 5 * log_expit(x) + 5 * log_expit(-x),
    ),
    "probit": (lambda name, x: pm.Bernoulli(name, pm.math.invprobit(x)), 0, lambda x: log_ndtr(-x)),
    "choice": (
        lambda name, x: pm.Categorical(name, logit_p=pt.stack([20 * x, 0.0, 1.0])),
        1,
        lambda x: special.log_softmax([20 * x, 0, 1])[1],
    ),
    "grade": (
        lambda name, x: pm.OrderedLogistic(name, x, CUTS),
        1,
        lambda x: log_expit(1.5 - x) + log_expit(x + 0.5) + np.log1p(-np.exp(-2)),
    ),
}


@pytest.fixture(scope="module")
def model():
    """One kernel serves all the cases. Each has its own element of the state."""

    def observation(x):
        for i, (name, (declare, _, _)) in enumerate(CASES.items()):
            declare(name, x[i])

    with pm.Model() as model:
        start = pm.Flat("start", shape=len(CASES))
        data = {name: np.array([y]) for name, (_, y, _) in CASES.items()}
        ssm.StateSpace("tails", lambda: {"x": start}, lambda x: {"x": x}, observation, data=data)
    return model


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", CASES)
def test_a_far_tail_is_finite_and_right(model, name, backend):
    for far in (-200.0, -45.0, -33.0, 12.0, 45.0, 200.0):
        start = [far if key == name else 0.3 for key in CASES]
        right = sum(case[2](x) for case, x in zip(CASES.values(), start, strict=True))
        found = ssm.loglik({"start": start}, model=model, backend=backend)
        assert found == pytest.approx(right, rel=1e-7), far


@pytest.mark.filterwarnings("ignore:Scan return signature")
def test_a_truncated_vector_may_share_one_bound():
    counts = np.array([[2, 0, 5], [1, np.nan, 3]])
    with pm.Model():
        ssm.StateSpace(
            "capped",
            lambda: {"x": np.array([1.0, 2.0, 4.0])},
            lambda x: {"x": x},
            lambda x: pm.Truncated("y", pm.Poisson.dist(x), upper=6),
            data={"y": counts},
        )
        terms = stats.poisson.logpmf(counts, [1, 2, 4]) - stats.poisson.logcdf(6, [1, 2, 4])
        assert ssm.loglik({}) == pytest.approx(np.nansum(terms))
