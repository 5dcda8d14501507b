"""`Gradient`: transforms, exact terms, weights, impossible points, and other data."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from oracles import BACKENDS, ar_data, ar_model
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from scipy import linalg, special, stats

import ssm_gpo as ssm
from ssm_gpo.compiler.ir import grid_reverse
from ssm_gpo.likelihood.function import Likelihood
from ssm_gpo.likelihood.gradient import Gradient

RNG = np.random.default_rng(0)
Y, OTHER, MORE = RNG.normal(size=15), RNG.normal(size=9), RNG.normal(size=4)


def differences(function, point, step=1e-3):
    """Of fourth order."""
    moved = [[function(point + k * step * e) for e in np.eye(len(point))] for k in (-2, -1, 1, 2)]
    return np.array([1, -8, 8, -1]) @ np.array(moved) / (12 * step)


def autoregression(name, y, phi, sd):
    def start():
        return pm.Normal("x", 0, 1 / pt.sqrt(1 - phi**2))

    step, seen = (lambda x: pm.Normal("x", phi * x)), (lambda x: pm.Normal("y", x, sd))
    ssm.StateSpace(name, start, step, seen, data=y)


def dense(y, phi, sd):
    covariance = linalg.toeplitz(phi ** np.arange(len(y))) / (1 - phi**2) + sd**2 * np.eye(len(y))
    return stats.multivariate_normal.logpdf(y, cov=covariance)


@pytest.fixture(scope="module")
def likelihood():
    """Two series, an ordinary observed variable and a potential."""
    with pm.Model() as model:
        phi, sd = pm.Uniform("phi", -1, 1), pm.HalfNormal("sd", shape=2)
        autoregression("first", Y, phi, sd[0])
        autoregression("second", OTHER, -phi, sd[1])
        pm.Normal("more", phi, sd[0], observed=MORE)
        pm.Potential("penalty", -(sd[1] ** 3))
    return Likelihood(model, backend="numba")


def parts(point, y=Y):
    """The two series, and the exact terms."""
    phi, sd = 2 * special.expit(point[0]) - 1, np.exp(point[1:])
    exact = stats.norm.logpdf(MORE, phi, sd[0]).sum() - sd[1] ** 3
    return np.array([dense(y, phi, sd[0]), dense(OTHER, -phi, sd[1]), exact])


POINTS = RNG.normal(0, 0.5, (3, 3))


def test_the_terms_are_the_likelihoods_and_the_gradient_is_their_sums(likelihood):
    terms, gradients = Gradient(likelihood)(POINTS)
    np.testing.assert_allclose(terms, likelihood.terms(POINTS, 1, [0] * 3), atol=1e-12)
    expected = [differences(lambda x: parts(x).sum(), point) for point in POINTS]
    np.testing.assert_allclose(gradients, expected, atol=1e-8)


def test_a_weight_for_each_series(likelihood):
    gradient, counts = Gradient(likelihood), np.array([[1, 1, 1], [0, 2, 0.5], [0, 0, 0]])
    weights = counts.repeat([len(Y), len(OTHER), len(MORE) + 2], axis=1)
    for point, own, found in zip(POINTS, counts, gradient(POINTS, weights)[1], strict=True):
        np.testing.assert_allclose(found, differences(parts_of(own), point), atol=1e-8)
    weights[0, 3] = 2
    with pytest.raises(ValueError, match="same weight"):
        gradient(POINTS, weights)


def parts_of(counts):
    return lambda point: parts(point) @ counts


def test_other_observations_need_no_new_derivation(likelihood, monkeypatch):
    Gradient(likelihood)
    monkeypatch.delattr(grid_reverse.ReversibleFunction, "__init__")
    column = likelihood.compiled.programs[0].columns["y"]
    _, (found,) = Gradient(likelihood.with_data({column: Y[::-1] + 1}))(POINTS[:1])
    expected = differences(lambda x: parts(x, Y[::-1] + 1)[:3].sum(), POINTS[0])
    np.testing.assert_allclose(found, expected, atol=1e-8)


def test_an_impossible_point_has_no_gradient_and_leaves_no_trace(likelihood):
    points = np.array([POINTS[0], [np.nan, 0, 0], [0, 800, 0], [50, 0, 0], POINTS[0]])
    terms, gradients = Gradient(likelihood)(points)
    np.testing.assert_allclose(terms, likelihood.terms(points, 1, [0] * 5), atol=1e-12)
    assert np.all(terms[1:4].sum(axis=1) == -np.inf)
    assert not gradients[1:4].any()
    np.testing.assert_array_equal(gradients[0], gradients[4])


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("filter_type", ["kalman", "forward"])
def test_an_impossible_unit_leaves_the_others_their_part(filter_type, backend):
    y, is_linear = Y.reshape(3, 5), filter_type == "kalman"
    table = pd.DataFrame({"y": Y, "unit": np.arange(15) // 5}, np.arange(15) % 5)
    draw = (lambda: pm.Normal("x")) if is_linear else (lambda: pm.Bernoulli("x", 0.5))
    with pm.Model(coords={"unit": range(3)}) as model:
        scale, own = pm.Flat("scale"), pm.Flat("own", dims="unit")

        def seen(x, unit):
            return pm.Normal("y", x, scale * pt.sqrt(own[unit]))

        ssm.StateSpace("s", draw, lambda x: draw(), seen, data=table, by="unit")

    def of_others(point):
        sds = point[0] * np.sqrt(point[[1, 3], None])
        if is_linear:
            return stats.norm.logpdf(y[::2], 0, np.hypot(1, sds)).sum()
        return np.log(stats.norm.pdf(y[::2], np.arange(2)[:, None, None], sds).mean(0)).sum()

    gradient = Gradient(Likelihood(model, filter_type=filter_type, backend=backend))
    point = np.array([1.3, 0.8, -1.0, 1.5])
    (terms,), (found,) = gradient(point[None])
    assert np.array_equal(terms[:15] == -np.inf, table["unit"] == 1)
    assert not found.any()
    for weights in (gradient.weights, gradient.weights * (terms > -np.inf)):
        _, (found,) = gradient(point[None], weights[None])
        np.testing.assert_allclose(found, differences(of_others, point), atol=1e-8)


def test_the_terms_of_a_long_series_are_sums_of_neighbours():
    likelihood = Likelihood(ar_model(ar_data(5000)), backend="numba")
    points = np.full((1, likelihood.space.size), 0.3)
    terms, (found,) = Gradient(likelihood)(points)
    assert terms.shape[1] < 5000
    np.testing.assert_allclose(terms, likelihood.terms(points, 1, [0]), atol=1e-10)
    expected = differences(lambda x: likelihood.terms(x[None], 1, [0]).sum(), points[0])
    np.testing.assert_allclose(found, expected, rtol=1e-7)


class Squash(Op):
    """It has no gradient."""

    def make_node(self, x):
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.asarray(np.tanh(inputs[0]))


def test_an_operation_with_no_gradient_is_differenced_and_named(likelihood):
    with pm.Model() as model:
        autoregression("s", Y, Squash()(pm.Flat("a")), 1.0)
    gradient = Gradient(Likelihood(model))
    expected = differences(lambda x: dense(Y, np.tanh(x[0]), 1.0), np.array([0.4]))
    np.testing.assert_allclose(gradient(np.array([[0.4]]))[1][0], expected, rtol=1e-6)
    (name,) = gradient.differenced
    assert "Squash" in name
    assert Gradient(likelihood).differenced == []


def test_a_noisy_likelihood_has_no_gradient():
    with pytest.raises(ValueError, match="Monte Carlo error"):
        Gradient(Likelihood(ar_model(ar_data()), filter_type="bootstrap"))
