"""Parameters from `pymc.dims`, and distributions that declare more than one name."""

import numpy as np
import pymc as pm
import pytest
from oracles import QUIET
from scipy import special, stats

import ssm_gpo as ssm

pytestmark = pytest.mark.filterwarnings("ignore:.*(pymc.dims|xtensor).*experimental")

LEVELS = np.random.default_rng(0).normal([1.0, -2.0], [0.5, 2.0], (40, 2))
# By colour and by gauge.
TALLIES = np.array([[5, 1], [3, 2], [2, 7]])


@pytest.fixture(scope="module")
def gauges():
    """The estimates are the columns' means and deviations, and the tallies' proportions."""
    named = pytest.importorskip("pymc.dims")
    with pm.Model(coords={"gauge": ["upper", "lower"], "colour": ["r", "g", "b"]}) as model:
        unit = named.Data("unit", np.array([1.0, 2.0]), dims=("gauge",))
        mean = named.Flat("mean", dims="gauge")
        spread = named.HalfNormal("spread", unit, dims="gauge")
        variance = named.Deterministic("variance", spread**2)
        flat = named.as_xtensor(np.ones(3), dims=("colour",))
        share = named.Dirichlet("share", flat, core_dims="colour", dims=("colour", "gauge"))
        tallies = named.as_xtensor(TALLIES, dims=("colour", "gauge"))
        named.Potential("tallies", tallies * named.math.log(share))
        ssm.StateSpace(
            "river",
            lambda: {"x": mean * unit},
            lambda x: {"x": x},
            lambda x: pm.Normal("y", x, (variance**0.5).values, dims="gauge"),
            data={"y": LEVELS},
        )
    return model


def test_the_likelihood_takes_named_dimensions(gauges):
    point = {"mean": [0.5, -1.0], "spread": [1.0, 3.0], "share": np.full((3, 2), 1 / 3)}
    right = stats.norm.logpdf(LEVELS, [0.5, -2.0], [1.0, 3.0]).sum() - TALLIES.sum() * np.log(3)
    assert ssm.loglik(point, model=gauges) == pytest.approx(right)
    with pytest.raises(ValueError, match="sums to"):
        ssm.loglik(point | {"share": np.full((3, 2), 0.5)}, model=gauges)


@pytest.mark.filterwarnings("ignore:(R-hat|The effective sample size):ssm_gpo.SSMWarning")
def test_results_keep_the_named_dimensions(gauges):
    fit, lower = ssm.fit(model=gauges, draws=200, **QUIET), LEVELS[:, 1]
    estimate = fit["mle"].sel(gauge="lower")
    assert float(estimate["mean"]) == pytest.approx(lower.mean() / 2, rel=1e-3)
    assert float(estimate["share"].sel(colour="b")) == pytest.approx(0.7, rel=1e-3)
    assert float(fit["derived"]["variance"].sel(gauge="lower")) == pytest.approx(lower.var(), 1e-3)
    ahead = ssm.forecast(fit, periods=1, model=gauges, **QUIET)["y"].sel(gauge="lower")
    assert float(ahead.mean()) == pytest.approx(lower.mean(), abs=0.7)
    options = {"draws": 30, "tune": 10, "chains": 1, "cores": 1, "start": fit}
    drawn = ssm.sample(model=gauges, **options, **QUIET)["posterior"]
    np.testing.assert_allclose(drawn["share"].sum("colour"), 1)
    np.testing.assert_allclose(drawn["variance"], drawn["spread"] ** 2)


@pytest.mark.parametrize(
    ("kind", "cdf"), [(pm.OrderedLogistic, special.expit), (pm.OrderedProbit, special.ndtr)]
)
def test_an_ordinal_start_is_one_state(kind, cdf):
    cuts, y = np.array([-0.4, 0.9]), np.array([1.3, 0.6])
    with pm.Model():
        ssm.StateSpace(
            "grades",
            lambda: kind("grade", 0.2, cuts),
            lambda grade: {"grade": grade},
            lambda grade: pm.Normal("y", grade, 1),
            data=y,
        )
        chances = np.diff([0, *cdf(cuts - 0.2), 1])
        right = np.log(chances @ stats.norm.pdf(y, np.arange(3)[:, None]).prod(axis=1))
        assert ssm.loglik({}) == pytest.approx(right)
