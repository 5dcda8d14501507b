"""Covariances of reduced rank, against the normal law of the whole series."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from oracles import BACKENDS, assert_unbiased
from scipy import linalg, stats

import ssm_gpo as ssm
from ssm_gpo.compiler.ir.algebra import cholesky
from ssm_gpo.compiler.ir.graph import Level, placeholder
from ssm_gpo.compiler.ir.grid import GridFunction

Y = np.array([0.7, -0.4, 1.6, 0.2])
LEVELS = [Level.PARAMETER, Level.PARTICLE]


def two_shocks(gap):
    """Of three variables, the first two of which are nearly the same."""
    loadings = np.array([[0.8, -0.5], [0.8 + gap, -0.5], [0.3, 0.9]])
    return loadings @ loadings.T


def factors(matrices, level):
    symbol = placeholder(matrices.shape[1:], level)
    return GridFunction([cholesky(symbol)], 1, {})({symbol: matrices})[0]


def nearly_collinear(rng):
    loadings = rng.normal(size=(5, rng.integers(1, 5)))
    loadings[1] = loadings[0] + 10 ** rng.uniform(-9, -1) * loadings[1]
    return loadings @ loadings.T


def stationary(rng):
    basis = rng.normal(size=(5, 3))
    moves = basis @ np.diag(rng.uniform(-0.98, 0.98, 3)) @ np.linalg.pinv(basis)
    return linalg.solve_discrete_lyapunov(moves, basis @ basis.T)


def multinomial(rng):
    p = rng.dirichlet(np.full(5, 0.5))
    return np.diag(p) - np.outer(p, p)


@pytest.mark.parametrize("level", LEVELS)
@pytest.mark.parametrize("make", [nearly_collinear, stationary, multinomial])
def test_a_factor_gives_its_matrix_back_in_any_units(make, level):
    rng = np.random.default_rng(0)
    units = 10 ** rng.uniform(-9, 9, (300, 5, 1))
    matrices = np.array([make(rng) for _ in units]) * units * units.mT
    lower, scales = factors(matrices, level), np.sqrt(np.einsum("nii->ni", matrices))[..., None]
    errors = (lower @ lower.mT - matrices) / scales / scales.mT
    assert np.abs(errors).max() < (1e-9 if level == Level.PARAMETER else 2e-6)
    assert not np.triu(lower, 1).any()


def test_a_variance_that_conditioning_has_cancelled_is_zero():
    roots = np.random.default_rng(0).normal(size=(300, 5, 7))
    joint = roots @ roots.mT
    given = joint - joint[:, :, 1:3] @ np.linalg.solve(joint[:, 1:3, 1:3], joint[:, 1:3])
    lower = factors(given, Level.PARAMETER)
    np.testing.assert_allclose(lower @ lower.mT, given, atol=1e-11)


@pytest.mark.parametrize("level", LEVELS)
@pytest.mark.parametrize("units", [(1, 1, 1), (1e6, 1, 1e-6), (1e-6, 1e-6, 1e6)])
def test_an_indefinite_matrix_has_no_factor(units, level):
    matrices = [
        two_shocks(0.003) - 1e-6 * np.eye(3),
        [[1, 1.0001, 0], [1.0001, 1, 0], [0, 0, 1]],
        [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]],
        [[0, 0.1, 0], [0.1, 1, 0], [0, 0, 1]],
        np.diag([1, -0.3, 1]),
    ]
    lower = factors(np.array(matrices) * np.outer(units, units), level)
    assert np.isnan(lower).any(axis=(1, 2)).all()


def walk(step, covariance):
    with pm.Model() as model:
        s = pm.HalfNormal("s")
        ssm.StateSpace(
            "walk",
            lambda: pm.MvNormal("x", np.zeros(3), covariance),
            lambda x, t: step(x, t, s * covariance),
            lambda x: pm.Normal("y", x.sum(), 2),
            data=Y,
        )
    return model


def walk_loglik(covariance):
    steps = np.minimum.outer(*[np.arange(2, 6)] * 2)
    return stats.multivariate_normal.logpdf(Y, cov=steps * covariance.sum() + 4 * np.eye(4))


@pytest.mark.parametrize("gap", [0.03, 0.004, 0.001, 1e-5])
def test_the_kalman_filter_takes_it_in_all_three_functions(gap):
    covariance, rows = two_shocks(gap), np.array([[0.2, 0.3, -1.0], [1.0, np.nan, 0.4]])
    model = walk(lambda x, t, q: pm.MvNormal("x", x, q), covariance)
    assert ssm.loglik({"s": 1}, model=model) == pytest.approx(walk_loglik(covariance), abs=1e-9)
    with pm.Model():
        s = pm.HalfNormal("s")
        ssm.StateSpace(
            "noise",
            lambda: {"x": np.zeros(3)},
            lambda x: pm.Normal("x", shape=3),
            lambda x: pm.MvNormal("y", x, s * covariance),
            data={"y": rows},
        )
        total = covariance + np.eye(3)
        right = stats.multivariate_normal.logpdf(rows[0], cov=total)
        right += stats.multivariate_normal.logpdf(rows[1, ::2], cov=total[::2, ::2])
        for filter_type in ("kalman", "guided"):
            assert ssm.loglik({"s": 1}, filter_type=filter_type) == pytest.approx(right)


STEPS = {
    "by time": lambda x, t, q: pm.MvNormal("x", x, q * (t > -5)),
    "by state": lambda x, t, q: pm.MvNormal("x", x, q * (x[0] < 1e3)),
    "student": lambda x, t, q: pm.MvStudentT("x", 1e8, mu=x, scale=q),
    "factored": lambda x, t, q: pm.MvNormal("x", x, chol=pt.linalg.cholesky(q)),
}


@pytest.mark.parametrize(
    ("name", "backend"), [*((name, "numpy") for name in STEPS), ("by time", "numba")]
)
def test_particles_are_drawn_from_it(name, backend):
    model, right = walk(STEPS[name], two_shocks(0.004)), walk_loglik(two_shocks(0.004))
    assert_unbiased(model, {"s": 1}, right, runs=12, filter_type="bootstrap", backend=backend)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_covariance_that_depends_on_a_state_is_valid_unless_indefinite(backend):
    model, options = walk(STEPS["by state"], two_shocks(0.001)), {"backend": backend}
    options |= {"filter_type": "bootstrap"}
    assert_unbiased(model, {"s": 1}, walk_loglik(two_shocks(0.001)), runs=12, **options)
    assert ssm.loglik({"s": -1}, model=model, **options) == -np.inf
