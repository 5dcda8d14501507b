import tracemalloc

import numpy as np
import pymc as pm
import pytest
from oracles import AR_PARAMS, BACKENDS, ar_data, ar_model
from scipy import stats

import ssm_gpo as ssm
from ssm_gpo.compiler import model as compiler
from ssm_gpo.compiler.ir.graph import toposort
from ssm_gpo.compiler.numpy_code import NumpyFunction
from ssm_gpo.likelihood.space import ParameterSpace
from ssm_gpo.traces.labels import Labels


def test_a_model_is_compiled_once(monkeypatch):
    calls, translate = [], compiler.translate
    monkeypatch.setattr(compiler, "translate", lambda *xs: calls.append(1) or translate(*xs))
    with ar_model(ar_data()):
        for phi in (0.1, 0.5):
            for filter_type in ("auto", "bootstrap"):
                ssm.loglik({"phi": phi, "sigma": 1}, filter_type=filter_type)
        assert len(calls) == 1
        pm.Normal("extra", 0, 1, observed=0.5)
        ssm.loglik(AR_PARAMS)
        assert len(calls) == 2


def test_the_program_does_not_grow_with_the_series():
    programs = [
        compiler.compile_model(ar_model(np.zeros(rows))).programs[0] for rows in (5, 50_000)
    ]
    graphs = [toposort([p.observation_density, *p.transition.values.values()]) for p in programs]
    assert [(n.op, n.shape) for n in graphs[0]] == [(n.op, n.shape) for n in graphs[1]]


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_likelihood_needs_memory_for_the_particles_only(backend):
    peaks = []
    for rows in (200, 2000):
        options = {
            "model": ar_model(ar_data(rows)),
            "filter_type": "bootstrap",
            "backend": backend,
            "n_particles": 500,
            "random_seed": 0,
        }
        ssm.loglik(AR_PARAMS, **options)
        tracemalloc.start()
        ssm.loglik(AR_PARAMS, **options)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert (
        peaks[1] - peaks[0] < 8 * 1800 + 8 * 1800
    )  # The second is each row's log-likelihood, a result.


def program_with(transition, initial=lambda: {"x": 0.5}):
    with pm.Model() as model:
        ssm.StateSpace("s", initial, transition, lambda x: pm.Normal("y", x), data=[0.0, 1.0])
    return compiler.compile_model(model).programs[0]


@pytest.mark.parametrize(
    ("transition", "law"),
    [
        (lambda x: pm.Gamma("x", x, 2), lambda x: stats.gamma(x, scale=0.5)),
        (lambda x: {"x": x + 3 * pm.Normal("noise")}, lambda x: stats.norm(x, 3)),
        (lambda x: {"x": x * pm.math.exp(pm.Normal.dist())}, lambda x: stats.lognorm(1, scale=x)),
    ],
)
def test_transition_density(transition, law):
    program = program_with(transition)
    function = NumpyFunction(
        [program.transition_density], [program.states["x"], program.next_states["x"]]
    )
    before, after = np.array([0.5, 2.0]), np.array([1.2, 0.3])
    np.testing.assert_allclose(
        function({}, 2, before, after)[0], law(before).logpdf(after), rtol=1e-6
    )


@pytest.mark.parametrize(
    "transition",
    [
        lambda x, z: {"x": pm.Normal("x", x), "z": x},
        lambda x, z: {"x": pm.Normal("x", x), "z": z + 1},
        lambda x, z: {"x": (noise := pm.Normal("noise")), "z": z + noise},
        lambda x, z: {"x": x + pm.Normal("a") * pm.Normal("b"), "z": pm.Normal("z")},
    ],
)
def test_no_transition_density_is_invented(transition):
    assert program_with(transition, lambda: {"x": 0.5, "z": 0.5}).transition_density is None


def test_the_parameter_space_agrees_with_pymc():
    with ar_model(ar_data()) as model:
        top = pm.Gamma("top", 2, 1)
        pm.Uniform("below", 0, top, shape=2)
        pm.Dirichlet("rows", np.ones((2, 3)))
        pm.LKJCholeskyCov("factor", n=2, eta=2, sd_dist=pm.Exponential.dist(1), compute_corr=False)
        pm.Normal("cuts", [0, 1], 1, transform=pm.distributions.transforms.ordered)
        pm.HalfFlat("flat")
    compiled = compiler.compile_model(model)
    space = ParameterSpace(compiled, compiled.data(), Labels(model))
    points = space.prior_points(50, np.random.default_rng(0))
    assert np.isfinite(space.log_prior(points, jacobian=True)).all()
    np.testing.assert_allclose(space.to_unconstrained(space.to_natural(points)), points, atol=1e-8)
    assert set(space.limits) == {"phi", "sigma", "top", "flat"}

    shapes = {"rows": (2, 2), "below": (2,), "factor": (3,), "cuts": (2,)}
    at = {
        model.rvs_to_values[model[name]].name: points[0, where].reshape(shapes.get(name, ()))
        for name, where in space.slices.items()
    }
    logp = model.compile_fn(model.logp(model.free_RVs), mode="FAST_COMPILE")
    assert space.log_prior(points[:1], jacobian=True)[0] == pytest.approx(logp(at), rel=1e-6)
