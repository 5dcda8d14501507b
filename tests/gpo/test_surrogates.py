import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from ssm_gpo.gpo.acquisition import expected_improvement, probability_of_improvement
from ssm_gpo.gpo.geometry import trust_region_step, within_reach
from ssm_gpo.gpo.search.local_surrogate import LocalSurrogate
from ssm_gpo.gpo.search.taylor import Sample, TaylorModel
from ssm_gpo.gpo.surrogate import MaternSurrogate


def sample(count=60):
    rng = np.random.default_rng(0)
    points = rng.random((count, 2))
    return points, 5 + np.sin(6 * points[:, 0]) + points[:, 1] + 0.1 * rng.normal(size=count)


def test_matern_posterior_equals_scikit_learns():
    points, values = sample()
    ours = MaternSurrogate().fit(points, values)
    kernel = ours.signal_ * kernels.Matern(ours.length_scales_, nu=1.5)
    theirs = GaussianProcessRegressor(kernel, alpha=ours.noise_, optimizer=None)
    grid = np.random.default_rng(1).random((20, 2))
    mean, std = theirs.fit(points, values - ours.mean_).predict(grid, return_std=True)
    ours.release()
    np.testing.assert_allclose(ours.predict(grid, return_std=True), [mean + ours.mean_, std])


@pytest.mark.parametrize("noise", ["gaussian", 0.02])
def test_empirical_bayes_maximises_the_marginal_likelihood(noise):
    points, values = sample()
    fitted = MaternSurrogate(noise=noise).fit(points, values)

    def loss(x):
        covariance = np.exp(x[2]) * kernels.Matern(np.exp(x[:2]), nu=1.5)(points)
        covariance += (np.exp(x[3]) if noise == "gaussian" else noise) * np.eye(len(values))
        return -stats.multivariate_normal(np.full(len(values), x[4]), covariance).logpdf(values)

    found = [*np.log([*fitted.length_scales_, fitted.signal_, fitted.noise_]), fitted.mean_]
    assert optimize.minimize(loss, found).fun > loss(found) - 0.02
    assert fitted.noise_ == pytest.approx(0.01 if noise == "gaussian" else noise, rel=0.5)


@given(st.floats(-3, 3), st.floats(0.05, 3), st.floats(0, 1))
def test_acquisition_rules_equal_their_integrals(gain, std, zeta):
    law = stats.norm(gain, std)
    heights = np.linspace(zeta, max(gain + 9 * std, zeta + 1), 20_001)
    integral = integrate.simpson((heights - zeta) * law.pdf(heights), x=heights)
    assert expected_improvement(gain, std, zeta) == pytest.approx(integral, abs=1e-7)
    assert probability_of_improvement(gain, std, zeta) == pytest.approx(law.sf(zeta))


def test_expected_improvement_without_doubt_is_the_improvement():
    found = expected_improvement(np.array([-1.0, 0.01, 2.0]), np.zeros(3), 0.01)
    np.testing.assert_allclose(found, [0, 0, 1.99])


@given(st.integers(1, 6), st.integers(0, 1000))
def test_no_point_of_the_ball_beats_the_trust_region_step(size, seed):
    rng = np.random.default_rng(seed)
    gradient, root = rng.normal(size=size), rng.normal(size=(size, size))
    information = root + root.T + rng.normal() * 3 * np.eye(size)
    others = rng.normal(size=(500, size))
    others /= np.maximum(np.linalg.norm(others, axis=1, keepdims=True), 1)
    steps = np.vstack([trust_region_step(gradient, information), others])
    gains = steps @ gradient - np.einsum("ij,jk,ik->i", steps, information, steps) / 2
    assert np.linalg.norm(steps[0]) <= 1 + 1e-6
    # The multiplier is found on a grid, so the step may be 7% short of the boundary.
    assert gains[0] >= 0.85 * gains.max()


@given(st.integers(1, 6), st.integers(0, 1000))
def test_a_shortened_frame_is_within_reach(size, seed):
    rng = np.random.default_rng(seed)
    frame, reach = 3 * rng.normal(size=(size, size)), np.exp(rng.normal(size=size))
    assert (np.linalg.norm(frame @ within_reach(frame, reach), axis=1) <= reach + 1e-9).all()


def test_local_derivatives_are_those_of_the_posterior_mean():
    rng = np.random.default_rng(0)
    points, variances = rng.normal(size=(40, 3)), np.array([1, 1, 1, 0.1])
    options = {"curvature": np.ones(3), "variances": variances, "scale_skew": 0.1}
    model = LocalSurrogate(points, rng.normal(size=40), np.full(40, 0.1), **options)

    def slope(point):
        steps = 1e-4 * np.eye(3)
        return (model.predict(point + steps) - model.predict(point - steps)) / 2e-4

    np.testing.assert_allclose(model.gradient(), slope(np.zeros(3)), atol=1e-6)
    for axis, row in zip(np.eye(3), model.information(), strict=True):
        np.testing.assert_allclose(row, (slope(-axis) - slope(axis)) / 2, atol=1e-6)
        cubic = (slope(axis) + slope(-axis)) / 2 - model.gradient()
        np.testing.assert_allclose(model.cubic_slopes(axis[None])[0], cubic, atol=1e-6)


def test_taylor_model_removes_a_bias_that_varies_with_position():
    rng = np.random.default_rng(0)
    points = rng.uniform(-1.5, 1.5, (600, 1))
    variances = 0.8 * np.exp(0.6 * points[:, 0])
    values = -(points[:, 0] ** 2) / 2 + np.sqrt(variances) * rng.normal(size=600) - variances / 2
    model = TaylorModel(1, noise=0.5)
    surrogate = model.fit(Sample(points, values, np.zeros(600)))
    error = np.sqrt(surrogate.gradient_covariance()[0, 0])
    assert model.noise(0.0) == pytest.approx(np.sqrt(0.8), rel=0.1)
    # Uncorrected, the slope would be -0.24 and the height -0.4.
    assert abs(surrogate.gradient()[0]) < 2.5 * error < 0.24
    assert abs(surrogate.predict(np.zeros((1, 1)))[0]) < 0.17
