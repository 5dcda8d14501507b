import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import AR_PARAMS, BACKENDS, ar_data, ar_model

import ssm_gpo as ssm
from ssm_gpo.filters.particle.quasi import hilbert_ranks
from ssm_gpo.filters.particle.resampling import METHODS
from ssm_gpo.likelihood.function import Likelihood

LINEAR = {
    "initial": lambda: pm.Normal("x"),
    "transition": lambda x: pm.Normal("x", 0.5 * x),
    "observation": lambda x: pm.Normal("y", x),
}
# What is changed in a linear Gaussian model, and the filter that then applies.
NEAR_MISSES = {
    "nothing": ({}, "kalman"),
    "time-varying": (
        {"transition": lambda x, t: pm.Normal("x", pt.switch(t > 1, x, -x) * pt.sin(t))},
        "kalman",
    ),
    "tiny square": ({"transition": lambda x: pm.Normal("x", 0.5 * x + 1e-300 * x**2)}, "guided"),
    "remote clip": ({"transition": lambda x: pm.Normal("x", pt.clip(x, -1e9, 1e9))}, "guided"),
    "threshold": ({"transition": lambda x: pm.Normal("x", pt.switch(x > 50, 0, x))}, "guided"),
    "state in the scale": ({"transition": lambda x: pm.Normal("x", x, 1 + 1e-9 * x)}, "guided"),
    "uniform start": ({"initial": lambda: pm.Uniform("x")}, "guided"),
    "rounded": ({"transition": lambda x: {"x": pt.round(pm.Normal("e", x))}}, "sqmc"),
    "product of noises": (
        {"transition": lambda x: {"x": x + pm.Normal("a") * pm.Normal("b")}},
        "sqmc",
    ),
    "log-normal": ({"transition": lambda x: pm.LogNormal("x", x)}, "sqmc"),
    "rare jump": (
        {"transition": lambda x: pm.Normal("x", x + pm.Bernoulli("jump", 1e-9))},
        "rao-blackwell",
    ),
    "nearly normal noise": (
        {"transition": lambda x: pm.StudentT("x", nu=1e9, mu=x)},
        "rao-blackwell",
    ),
    "counts": ({"transition": lambda x: pm.Poisson("x", 1 + x**2)}, "bootstrap"),
    "bent observation": ({"observation": lambda x: pm.Normal("y", x + 1e-12 * x**3)}, "sqmc"),
    "state in the error": ({"observation": lambda x: pm.Normal("y", x, 1 + 1e-9 * x)}, "sqmc"),
    "truncated": ({"observation": lambda x: pm.TruncatedNormal("y", x, 1, lower=-1e9)}, "sqmc"),
    "censored": (
        {"observation": lambda x: pm.Censored("y", pm.Normal.dist(x), -1e9, None)},
        "sqmc",
    ),
    "a density of its own": (
        {
            "observation": lambda x: pm.CustomDist(
                "y",
                x,
                dist=lambda x, size: pm.Normal.dist(x, size=size),
                logp=lambda y, x: -pt.abs(y - x),
            )
        },
        "sqmc",
    ),
}


@pytest.mark.parametrize("name", NEAR_MISSES)
def test_a_near_miss_is_not_taken_for_the_pattern(name):
    change, expected = NEAR_MISSES[name]
    with pm.Model() as model:
        ssm.StateSpace("s", **LINEAR | change, data=[0.1, 0.2, 0.3])
    assert Likelihood(model).settings()["filter_type"] == expected
    order = ["kalman", "guided", "rao-blackwell", "sqmc", "bootstrap"]
    for refused in order[: min(order.index(expected), 2)]:
        with pytest.raises(ValueError, match=f"filter_type='{refused}' does not apply to 's': .+"):
            ssm.loglik({}, model=model, filter_type=refused)


def test_the_kernel_is_compiled_only_for_enough_work():
    model = ar_model(ar_data())
    for runs, backend in ((1, "numpy"), (10_000, "numba")):
        assert (
            Likelihood(model, filter_type="sqmc", expected_runs=runs).settings()["backend"]
            == backend
        )


@pytest.mark.parametrize("backend", BACKENDS)
def test_better_filters_have_less_variance(backend):
    with ar_model(ar_data()):
        spread = {
            name: np.std(
                [
                    ssm.loglik(AR_PARAMS, filter_type=name, backend=backend, random_seed=i)
                    for i in range(20)
                ]
            )
            for name in ("bootstrap", "sqmc", "guided")
        }
    assert spread["guided"] < spread["sqmc"] < spread["bootstrap"] / 4


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("n_particles", [2, 30, 1000])
def test_tilting_adds_no_error_where_the_state_does_not_matter(backend, n_particles):
    with pm.Model():
        ssm.StateSpace("s", **LINEAR | {"observation": lambda: pm.Normal("y")}, data=[0.0] * 9)
        value = ssm.loglik(
            {}, filter_type="sqmc", backend=backend, n_particles=n_particles, random_seed=1
        )
    assert value == pytest.approx(-4.5 * np.log(2 * np.pi), abs=1e-5)


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_seed_alone_decides(backend):
    with ar_model(ar_data()):
        values = [
            ssm.loglik(AR_PARAMS, filter_type="bootstrap", backend=backend, random_seed=s)
            for s in (1, 2, 1)
        ]
    assert values[0] == values[2] != values[1]


@given(
    st.lists(st.floats(0, 1e3) | st.just(0.0), min_size=1, max_size=30).filter(
        lambda w: sum(w) > 1e-3
    ),
    st.sampled_from(list(METHODS)),
    st.integers(0, 99),
)
def test_resampling_keeps_the_count_and_never_picks_zero_weight(weights, method, seed):
    weights = np.array(weights)
    ancestors = METHODS[method](weights, np.random.default_rng(seed))
    assert len(ancestors) == len(weights)
    assert (weights[ancestors] > 0).all()
    if method == "systematic":
        copies = np.bincount(ancestors, minlength=len(weights))
        assert np.abs(copies - len(weights) * weights / weights.sum()).max() <= 1 + 1e-9


@pytest.mark.parametrize(("dimension", "bits"), [(2, 1), (2, 4), (3, 3), (4, 2)])
def test_the_hilbert_curve_visits_every_cell_by_single_steps(dimension, bits):
    ranks = hilbert_ranks(dimension, bits)
    assert sorted(ranks) == list(range(2 ** (dimension * bits)))
    cells = np.transpose(np.unravel_index(np.argsort(ranks), (2**bits,) * dimension))
    assert (np.abs(np.diff(cells, axis=0)).sum(axis=1) == 1).all()
