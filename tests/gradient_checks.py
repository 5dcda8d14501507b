"""Hold a gradient against a likelihood that is written out in NumPy, by the complex step."""

import numpy as np

from ssm_gpo.filters import exact_gradient
from ssm_gpo.likelihood.function import Likelihood
from ssm_gpo.likelihood.gradient import Gradient


def complex_step(function, point):
    """The gradient of an analytic function, to the last digit (Squire and Trapp 1998)."""
    return np.array([function(point + 1e-30j * step).imag / 1e-30 for step in np.eye(len(point))])


def assert_gradient(model, loglik, point, backend, filter_type, tolerance=1e-10):
    """The model's parameters have no transform, and `loglik` takes them as one vector."""
    likelihood = Likelihood(model, backend=backend, filter_type=filter_type)
    gradient = Gradient(likelihood)
    (terms,), (found,) = gradient(point[None])
    expected = complex_step(loglik, point)
    np.testing.assert_allclose(terms, likelihood.terms(point[None], 1, [0])[0], atol=1e-10)
    np.testing.assert_allclose(terms @ gradient.weights, loglik(point + 0j).real, rtol=tolerance)
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def use_short_chunks(monkeypatch):
    """Chunks and tapes of a few steps. All but the first are taken again on the way back."""
    monkeypatch.setattr(exact_gradient, "CHUNK_FLOATS", 300)
    monkeypatch.setattr(exact_gradient, "_TAPE_FLOATS", 1)
    monkeypatch.setattr(exact_gradient, "_KEPT_FLOATS", 0)
    monkeypatch.setattr(exact_gradient, "_KEPT_DATA_FLOATS", 0)
