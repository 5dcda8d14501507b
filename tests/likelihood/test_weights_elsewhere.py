"""What takes a panel's weights beside the search, and what refuses them."""

import numpy as np
import pymc as pm
import pytest
from oracles import QUIET
from panel_models import marginal_loglik
from weighted_models import panel, tables

import ssm_gpo as ssm


@pytest.fixture(scope="module")
def weighted_fit():
    return ssm.fit(model=panel(tables()[0]), **QUIET)


def test_loglik_counts_a_unit_as_often_as_its_weight():
    table, _, y = tables()
    found = ssm.loglik({"mu": 2, "sigma": 1}, model=panel(table))
    assert found == pytest.approx(marginal_loglik(y, 2, 0, 1))


def test_a_unit_of_weight_zero_may_be_impossible():
    with pm.Model():
        rate = pm.HalfNormal("rate")
        ssm.StateSpace(
            "s",
            lambda: {"x": 0.0},
            lambda x: {"x": x},
            lambda x: pm.Exponential("y", rate + x),
            data={"y": [1.0, -1.0, 3.0], "unit": [0, 1, 2], "count": [3, 0, 1]},
            by="unit",
            weights="count",
        )
        assert ssm.loglik({"rate": 2}) == pytest.approx(4 * np.log(2) - 2 * 6)
        assert ssm.fit(**QUIET)["mle"]["rate"] == pytest.approx(4 / 6, rel=1e-3)


def test_bic_and_comparisons_count_all_the_observations(weighted_fit):
    table, long, y = tables()
    assert weighted_fit["optimizer_result"]["n_observations"] == y.size
    fits = {"weighted": weighted_fit, "written out": ssm.fit(model=panel(long), **QUIET)}
    assert np.ptp(ssm.compare_models(fits)["bic"]) < 1e-3
    doubled = ssm.fit(model=panel(table.assign(count=2 * table["count"])), **QUIET)
    with pytest.raises(ValueError, match="different observations"):
        ssm.likelihood_ratio_test(weighted_fit, doubled, df=1)


def test_a_checkpoint_knows_its_weights(tmp_path):
    table, options = tables()[0], {"checkpoint": tmp_path / "fit.npz", **QUIET}
    ssm.fit(model=panel(table), **options)
    with pytest.raises(ValueError, match="other data"):
        ssm.fit(model=panel(table.assign(count=table["count"] + 1)), **options)


def test_the_posterior_is_that_of_the_units_written_out(weighted_fit):
    table, _, y = tables()
    options = {"draws": 600, "tune": 100, "chains": 2, "start": weighted_fit, "cores": 1, **QUIET}
    drawn = ssm.sample(model=panel(table), **options)["posterior"]["mu"].values
    mus, sigmas = np.linspace(-1, 1, 21) * 0.6 + drawn.mean(), np.linspace(0.7, 1.3, 15)
    sigmas = sigmas * weighted_fit["mle"]["sigma"].item()
    logs = [[marginal_loglik(y, a, 0, b) - a**2 / 200 - b**2 / 2 for b in sigmas] for a in mus]
    mass = np.exp(logs - np.max(logs)).sum(axis=1)
    mean = np.average(mus, weights=mass)
    spread = np.sqrt(np.average((mus - mean) ** 2, weights=mass))
    assert abs(drawn.mean() - mean) < 0.2 * spread
    assert drawn.std() == pytest.approx(spread, rel=0.15)


def test_what_cannot_be_right_with_weights_says_why(weighted_fit):
    table = tables()[0]
    with_effects = panel(table, effects=True)
    with panel(table):
        for call, reason in [
            (lambda: ssm.sample(filter_type="guided"), "estimate is biased"),
            (lambda: ssm.sample(method="nuts"), "a path of its own"),
            (ssm.to_pymc, "a path of its own"),
            (lambda: ssm.compute_log_likelihood(weighted_fit), "counts each row once"),
            (lambda: ssm.sample(model=with_effects), "'level' has one value"),
        ]:
            with pytest.raises(ValueError, match=f"weights of 'panel', since.*{reason}"):
                call()
