"""How fast a search expects the filters' noise to fall with the particles."""

import pymc as pm
import pytensor.tensor as pt
import pytest
from oracles import ar_data, ar_model, one_series

from ssm_gpo.fitting.objective import particle_range
from ssm_gpo.likelihood.function import Likelihood


def volatile_walk():
    return one_series(
        lambda: {"x": 0.0, "h": 0.0},
        lambda x, h: {"x": pm.Normal("x", x, pt.exp(h)), "h": pm.Normal("h", h, 0.1)},
        lambda x: pm.Normal("y", x, 1),
        ar_data(6),
    )


@pytest.mark.parametrize(
    ("filter_type", "is_quasi_random"),
    [("sqmc", 1), ("guided", 1), ("rao-blackwell", 1), ("bootstrap", 0), ("laplace", 0)],
)
def test_every_filter_on_quasi_random_points_is_credited(filter_type, is_quasi_random):
    model = volatile_walk() if filter_type == "rao-blackwell" else ar_model(ar_data(6))
    decay = particle_range(Likelihood(model, filter_type=filter_type), None).decay
    assert decay > 1 if is_quasi_random else decay == 1
