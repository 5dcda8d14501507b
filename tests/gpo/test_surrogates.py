import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from statsmodels.tools.numdiff import approx_fprime, approx_hess3

from ssm_gpo.gpo.acquisition import expected_improvement, probability_of_improvement
from ssm_gpo.gpo.geometry import trust_region_step, within_reach
from ssm_gpo.gpo.search.local_surrogate import Sample, Sizes, TaylorSurrogate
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
    slopes, curvatures = rng.normal(size=(3, size)), 10 ** rng.uniform(-4, 2, (3, size))
    others = rng.normal(size=(500, 3, size))
    others /= np.maximum(np.linalg.norm(others, axis=2, keepdims=True), 1)
    steps = np.vstack([trust_region_step(slopes, curvatures)[None], others])
    gains = np.sum((slopes - curvatures * steps / 2) * steps, axis=2)
    assert np.linalg.norm(steps[0], axis=1).max() <= 1 + 1e-9
    assert np.all(gains[0] >= 0.999 * gains.max(axis=0))


@given(st.integers(1, 6), st.integers(0, 1000))
def test_a_shortened_frame_is_within_reach(size, seed):
    rng = np.random.default_rng(seed)
    frame, reach = 3 * rng.normal(size=(size, size)), np.exp(rng.normal(size=size))
    assert (np.linalg.norm(frame @ within_reach(frame, reach), axis=1) <= reach + 1e-9).all()


def taylor_sample(rng, function, count, noise):
    points = rng.normal(size=(count, 3)) / 2
    values = function(points) + noise * rng.normal(size=count)
    return Sample(points, values, np.full(count, noise**2), np.ones(count))


def test_local_derivatives_are_those_of_the_posterior_mean():
    sample = taylor_sample(np.random.default_rng(0), lambda x: np.sin(x.sum(axis=1)), 40, 0.1)
    model = TaylorSurrogate(sample, np.eye(3), Sizes(0.1, 0.01, 0.001, 1.0))

    def height(point):
        return model.predict(point[None])[0]

    np.testing.assert_allclose(
        model.gradient(), approx_fprime(np.zeros(3), height, 1e-4, centered=True), atol=1e-6
    )
    np.testing.assert_allclose(
        model.information(), -approx_hess3(np.zeros(3), height, 1e-3), atol=1e-5
    )


def test_the_data_overrule_a_wrong_prior_curvature_and_its_error_is_honest():
    def skewed(points):
        return -np.sum(np.exp(points / 2) - points / 2, axis=1) * 4

    rng, prior, scores = np.random.default_rng(0), Sizes(0.05, 0.002, 1e-4, 1.0), []
    for _ in range(30):
        sample = taylor_sample(rng, skewed, 120, 0.03)
        model = TaylorSurrogate.fitted(sample, np.diag([0.5, 1, 2]), prior, prior, 5)
        errors = np.sqrt(model.curvature_error(np.eye(3))[0])
        assert errors.max() < 0.15
        scores.append((np.diag(model.information()) - 1) / errors)
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.5
