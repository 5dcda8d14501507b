"""Panels too large for a matrix over all their coordinates."""

import tracemalloc
from dataclasses import replace

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from oracles import QUIET
from panel_models import add_panel, coords, covariance, hierarchical, levels_table, maximum
from scipy import optimize, stats

import ssm_gpo as ssm
from ssm_gpo.fitting import objective
from ssm_gpo.fitting.diagnosis import Diagnosis
from ssm_gpo.fitting.symmetry import _can_be_paired
from ssm_gpo.fitting.target import Target
from ssm_gpo.gpo import differences
from ssm_gpo.gpo.ledger import Ledger
from ssm_gpo.gpo.result import bare_result
from ssm_gpo.likelihood.function import Likelihood
from ssm_gpo.traces import covariances


def levels_model(table):
    """Each level goes with the shared slope, so their errors are correlated."""
    with pm.Model(coords=coords(table)) as model:
        slope, level = pm.Normal("slope"), pm.Normal("level", 0, 5, dims="site")
        pm.Deterministic("product", slope * level, dims="site")
        pm.Deterministic("deviation", level - level.mean(), dims="site")
        ssm.StateSpace(
            "panel",
            lambda: {"x": 0.0},
            lambda x: {"x": x},
            lambda x, site, u: pm.Normal("y", level[site] + slope * u + x, 0.5),
            data=table.assign(u=table.index.to_numpy() + 1.0),
            by="site",
        )
    return model


def matrix_of(group):
    """By the formula in the docs."""
    loadings, own, units = (group[x].values for x in ("loadings", "unit_loadings", "unit_position"))
    matrix = loadings @ group["factor_covariance"].values @ loadings.T
    return matrix + (units[:, None] == units) * (own @ own.T)


def test_the_factors_give_the_numbers_of_least_squares(monkeypatch, tmp_path):
    n_units, (table, y) = 20, levels_table(20, 3)
    model = levels_model(table)
    dense = ssm.fit(model=model, **QUIET)
    monkeypatch.setattr(covariances, "MOST_DENSE", n_units)
    ssm.fit(model=model, draws=20_000, **QUIET).to_netcdf(tmp_path / "fit.nc")
    fit = az.from_netcdf(tmp_path / "fit.nc")
    assert "covariance_matrix" not in fit["fit"]

    design = np.column_stack([np.tile([1, 2, 3], n_units), np.eye(n_units).repeat(3, axis=0)])
    point = np.linalg.lstsq(design, y.ravel())[0]
    expected = 0.25 * np.linalg.inv(design.T @ design)
    for found in (matrix_of(fit["fit"]), dense["fit"]["covariance_matrix"]):
        np.testing.assert_allclose(found, expected, rtol=1e-3)
    drawn = np.column_stack([fit["posterior"][name][0] for name in ("slope", "level")])
    np.testing.assert_allclose(np.cov(drawn.T), expected, atol=0.05 * expected.max())
    slopes = {
        "product": np.column_stack([point[1:], point[0] * np.eye(n_units)]),
        "deviation": np.column_stack([np.zeros(n_units), np.eye(n_units) - 1 / n_units]),
    }
    for name, own in slopes.items():
        errors = np.sqrt(np.diag(own @ expected @ own.T))
        np.testing.assert_allclose(fit["derived_std_error"][name], errors, rtol=1e-3)

    names = ["slope", "level[site 0003]", "product[site 0003]"]
    curves = ssm.profile(fit, var_names=names, model=model, **QUIET)
    upper = (point + 1.96 * np.sqrt(np.diag(expected)))[[0, 4]]
    np.testing.assert_allclose(curves["upper"][:2], upper, atol=1e-3)
    held = optimize.minimize(
        lambda x: np.sum((y.ravel() - design @ x) ** 2 - (y.ravel() - design @ point) ** 2) / 0.5,
        point,
        constraints={"type": "eq", "fun": lambda x: x[0] * x[4] - curves["upper"].values[2]},
    )
    assert held.fun == pytest.approx(1.92, abs=0.03)


def test_effects_follow_a_units_own_parameter():
    table, y = levels_table(6, 30, spread=2, noise=0.8)
    with pm.Model(coords=coords(table)):
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfNormal("tau", dims="site")
        level = pm.Normal("level", mu, 0.2, dims="site")
        add_panel(table, 0.5, lambda site: level[site], lambda site: tau[site])
        fit = ssm.fit(marginalize="level", **QUIET)

    def loglik(x):
        laws = (covariance(30, 0.5, noise, 0.2) for noise in np.exp(x[1:]))
        pairs = zip(y - x[0], laws, strict=True)
        return sum(stats.multivariate_normal.logpdf(a, cov=b) for a, b in pairs)

    def conditional(x):
        precisions = np.array([np.linalg.inv(covariance(30, 0.5, np.exp(k))).sum(0) for k in x[1:]])
        variances = 1 / (precisions.sum(axis=1) + 0.2**-2)
        return x[0] + variances * np.sum((y - x[0]) * precisions, axis=1), variances

    point, errors, _ = maximum(loglik, fit["fit"]["mean_vector"].values[:7])
    matrix = fit["fit"]["covariance_matrix"].values
    np.testing.assert_allclose(np.sqrt(np.diag(matrix))[:7], errors, rtol=0.01)
    slopes = np.vstack([np.eye(7), optimize.approx_fprime(point, lambda x: conditional(x)[0])])
    expected = slopes @ matrix[:7, :7] @ slopes.T + np.diag(np.r_[[0] * 7, conditional(point)[1]])
    np.testing.assert_allclose(matrix, expected, atol=1e-4)
    found = fit["random_effects"]["level_std_error"]
    np.testing.assert_allclose(found, np.sqrt(np.diag(expected))[7:], rtol=0.005)


def test_each_units_simplex_gets_its_own_interval():
    y = np.random.default_rng(0).integers(2, size=(20, 40))
    with pm.Model():
        shares = pm.Dirichlet("shares", np.ones((20, 2)))
        ssm.StateSpace(
            "s",
            lambda: {"x": 0},
            lambda x: {"x": x},
            lambda x, unit: pm.Bernoulli("y", pt.clip(shares[unit, 1] + x, 0, 1)),
            data={"y": y.ravel(), "unit": np.repeat(range(20), 40)},
            by="unit",
        )
        found = ssm.summary(ssm.fit(**QUIET))[1::2]
    p = y.mean(axis=1)
    upper = stats.logistic.cdf(stats.logistic.ppf(p) + 1.96 / np.sqrt(40 * p * (1 - p)))
    np.testing.assert_allclose(found["upper"], upper, atol=1e-3)


@pytest.mark.filterwarnings("ignore:The fit reached max_evals")
@pytest.mark.parametrize(("n_units", "max_evals"), [(2000, None), (1400, 20)])
def test_no_matrix_over_all_coordinates_is_made(monkeypatch, n_units, max_evals):
    # What is linear in the units is made small, so that one such matrix would show.
    monkeypatch.setattr(objective, "_PRIOR_DRAWS", 50)
    monkeypatch.setattr(covariances, "MOST_DENSE", 100)
    monkeypatch.setattr(differences, "_BATCH_FLOATS", 2**16)
    model = levels_model(levels_table(n_units, 2)[0])
    tracemalloc.start()
    try:
        fit = ssm.fit(model=model, draws=10, max_evals=max_evals, **QUIET)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert fit["optimizer_result"]["success"] == (max_evals is None)
    # The evaluations alone take about as much as one matrix of floats would.
    assert peak < (1.5 if max_evals is None else 1.0) * 8 * n_units**2


def test_random_effects_do_not_hide_a_search_that_fell_short():
    model = hierarchical(levels_table(200, 2)[0])
    target = Target(Likelihood(model), use_prior=False, marginalize=["level"])
    ledger = Ledger(None, 203, 0)
    ledger.believe(np.zeros(203), 0.0)
    result = replace(bare_result("converged", ledger, np.eye(203), 1), noise=0.0, regret=2.0)
    (doubt,) = Diagnosis(target, result).of_search(0.0, 0.0, at_limit=False)
    assert doubt.kind == "higher_ground" and doubt.withholds_error


def test_a_contrast_of_many_units_does_not_cancel():
    matrix = np.vstack([np.eye(40)[::-1], np.zeros(40), np.r_[1, -1, -1, 1, np.zeros(36)]])
    parts = differences.jacobian(lambda x: x @ matrix.T, np.ones(40), np.ones(40), np.arange(40))
    np.testing.assert_array_equal(sum(part.toarray() for part in parts), matrix)


def test_pairing_agrees_with_the_assignment_problem():
    rng, outcomes = np.random.default_rng(0), set()
    for centres, radii, values in rng.random((200, 3, 5)):
        misfits = np.abs(centres[:, None] - values) > radii[:, None] / 2
        outcomes.add(expected := not misfits[optimize.linear_sum_assignment(misfits)].any())
        assert _can_be_paired(centres, radii / 2, values) == expected
    assert len(outcomes) == 2
