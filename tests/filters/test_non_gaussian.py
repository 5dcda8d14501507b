"""Models with no Kalman filter, against the forward algorithm and between the backends."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import BACKENDS, assert_unbiased
from scipy import stats
from scipy.special import logsumexp

import ssm_gpo as ssm

both_backends = pytest.mark.parametrize("backend", BACKENDS)


def forward(start, transition, densities):
    total = 0.0
    for density in densities:
        start = start @ transition * density
        total, start = total + np.log(start.sum()), start / start.sum()
    return total


@both_backends
@pytest.mark.parametrize("filter_type", ["bootstrap", "sqmc"])
def test_hidden_markov_model_with_dirichlet_rows(filter_type, backend):
    P, rates = np.array([[0.8, 0.1, 0.1], [0.2, 0.7, 0.1], [0.3, 0, 0.7]]), np.array([1.0, 5, 12])
    y = np.array([0, 2, 6, 4, 13, 9, 1, 0, 5])
    with pm.Model(coords={"regime": ["low", "middle", "high"], "to": range(3)}) as model:
        rows, means = (
            pm.Dirichlet("P", np.ones(3), dims=("regime", "to")),
            pm.Gamma("rates", 2, 1, dims="regime"),
        )
        ssm.StateSpace(
            "s",
            lambda: {"k": 0.0},
            lambda k: pm.Categorical("k", rows[k]),
            lambda k: pm.Poisson("y", means[k]),
            data=y,
        )
    exact = forward(np.eye(3)[0], P, stats.poisson.pmf(y[:, None], rates))
    assert_unbiased(
        model, {"P": P, "rates": rates}, exact, filter_type=filter_type, backend=backend
    )


@both_backends
def test_a_population_that_dies_out(backend):
    """NegativeBinomial(mu=0) is a point mass at zero."""
    y, counts = np.array([3, 2, 0, 1, 0, 0, 0, 0]), np.arange(7)
    with pm.Model() as model:
        ssm.StateSpace(
            "s",
            lambda: {"alive": 6},
            lambda alive: pm.Binomial("alive", alive, 0.6),
            lambda alive: pm.NegativeBinomial("y", mu=0.8 * alive, alpha=3),
            data=y,
        )
    survival = stats.binom.pmf(counts, counts[:, None], 0.6)
    exact = forward(np.eye(7)[6], survival, stats.nbinom.pmf(y[:, None], 3, 3 / (3 + 0.8 * counts)))
    assert_unbiased(model, {}, exact, backend=backend)


@both_backends
@pytest.mark.parametrize("filter_type", ["bootstrap", "guided", "sqmc"])
def test_non_linear_transition_against_quadrature(filter_type, backend):
    y, grid = np.array([0.4, 1.9, -0.3, np.nan, -2.0, 0.8]), np.linspace(-10, 10, 801)
    with pm.Model() as model:
        ssm.StateSpace(
            "s",
            lambda: pm.Normal("x"),
            lambda x: pm.Normal("x", 2 * pt.sin(x), 0.6 + 0.3 * pt.tanh(x)),
            lambda x: pm.Normal("y", 2 * x - 1, 0.8),
            data=y,
        )
    step = stats.norm.pdf(grid, 2 * np.sin(grid)[:, None], 0.6 + 0.3 * np.tanh(grid)[:, None]) / 40
    densities = np.nan_to_num(stats.norm.pdf(y[:, None], 2 * grid - 1, 0.8), nan=1)
    exact = forward(stats.norm.pdf(grid) / 40, step, densities)
    assert_unbiased(model, {}, exact, filter_type=filter_type, backend=backend)


@both_backends
@pytest.mark.parametrize(
    "spoil",
    [
        lambda x: pm.Normal("z", 0, x),
        lambda x: pm.Poisson("z", x),
        lambda x: {"z": pt.log(x)},
        lambda x: {"z": pt.constant([1.0, 2.0])[pt.switch(x > 0, 1, 2)]},
    ],
    ids=["scale", "rate", "NaN state", "index"],
)
def test_an_invalid_particle_has_zero_weight(spoil, backend):
    """Half the particles are invalid at each step, in a state that is never observed."""
    with pm.Model() as model:

        def transition():
            result = spoil(pm.Normal("x"))
            return result if isinstance(result, dict) else None

        ssm.StateSpace(
            "s", lambda: {"x": 0.5, "z": 0.5}, transition, lambda: pm.Normal("y"), data=[0.0] * 3
        )
    assert_unbiased(model, {}, 3 * np.log(0.5 * stats.norm.pdf(0)), backend=backend)


TRANSITIONS = [
    lambda x, a: pm.Normal("x", a * x, 0.5),
    lambda x, a: pm.StudentT("x", nu=4, mu=pt.tanh(x), sigma=a),
    lambda x, a: pm.Laplace("x", a * x, 0.4),
    lambda x, a: pm.Gamma("x", 1 + pt.abs(x), 2 / a),
    lambda x, a: pm.Beta("x", 1 + x**2, a),
    lambda x, a: pm.Poisson("x", a + 0.3 * pt.abs(x)),
    lambda x, a: pm.NormalMixture("x", [a, 1 - a], pt.stack([x / 2, -x / 2]), 0.5),
    lambda x, a: pm.ZeroInflatedBinomial("x", psi=a, n=3, p=pt.sigmoid(x)),
    lambda x, a: {"x": pt.log(pm.NegativeBinomial("n", mu=50 * pt.sigmoid(x), alpha=5) + a) - 3},
]
OBSERVATIONS = [
    lambda x: pm.Normal("y", 0, pt.exp(x / 2)),
    lambda x: pm.Poisson("y", pt.softplus(x) + 1),
    lambda x: pm.Binomial("y", 5, pt.sigmoid(x)),
    lambda x: pm.ZeroInflatedNegativeBinomial("y", psi=0.8, mu=pt.exp(x / 2), alpha=2),
    lambda x: pm.StudentT("y", nu=3, mu=x, sigma=1),
    lambda x: pm.Censored("y", pm.Normal.dist(x, 1.5), lower=0, upper=3),
    lambda x: pm.OrderedLogistic("y", x, np.array([-1.0, 0.5, 2.0]), compute_p=False),
]


@settings(max_examples=25)
@given(
    st.sampled_from(TRANSITIONS),
    st.sampled_from(OBSERVATIONS),
    st.floats(0.3, 0.9),
    st.sampled_from([None, 0.5]),
    st.integers(0, 2**31),
)
def test_the_backends_agree_on_random_models(transition, observation, a, dt, seed):
    y, runs = np.random.default_rng(seed).choice([0, 1, 2, 3, np.nan], 6), 24
    y[0] = 1
    with pm.Model():
        parameter = pm.Uniform("a")
        ssm.StateSpace(
            "s",
            lambda: pm.Normal("x"),
            lambda x: transition(x, parameter),
            observation,
            data=y,
            dt=dt,
        )
        values = np.array(
            [
                [ssm.loglik({"a": a}, backend=backend, random_seed=i) for i in range(runs)]
                for backend in BACKENDS
            ]
        )
    estimates, error = logsumexp(values, axis=1), np.sqrt(values.var(axis=1, ddof=1).sum() / runs)
    assert error < 0.05
    assert abs(estimates[0] - estimates[1]) < 4.5 * error + 1e-5
