"""`model.logp` and `model.dlogp` of a series whose likelihood is exact."""

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from mcmc.exact_models import PAIRS, Y, as_joint_normal, as_series, many_parts, one_series
from oracles import ar_data, ar_exact, ar_model, kalman
from pymc.pytensorf import gradient
from pytensor.compile.ops import wrap_py
from pytensor.graph.traversal import ancestors
from scipy import stats
from weighted_models import panel, tables

import ssm_gpo as ssm
from ssm_gpo.mcmc.exact.loglik import ModelLogliks

UNCOMPILED = {"mode": "FAST_COMPILE"}
POINT = {"phi_interval__": 0.4, "sigma_log__": -0.3}


def density(model):
    """A function that gives the log density and then its gradient, in one vector."""
    outputs = pt.concatenate([model.logp()[None], model.dlogp()])
    return model.compile_fn(outputs, inputs=model.value_vars, **UNCOMPILED)


def random_points(model, count):
    rng, start = np.random.default_rng(0), model.initial_point()
    for _ in range(count):
        yield {
            name: rng.normal(0, 0.7, x.shape) if x.dtype.kind == "f" else rng.integers(2)
            for name, x in start.items()
        }


@pytest.mark.filterwarnings("ignore:.*experimental")
@pytest.mark.parametrize("name", PAIRS)
def test_value_and_gradient_are_those_of_the_model_written_out(name):
    model, plain = PAIRS[name]()
    ours, theirs = density(model), density(plain)
    for point in random_points(plain, 4):
        np.testing.assert_allclose(ours(point), theirs(point), rtol=1e-6)


def test_compiled_functions_follow_the_data():
    def with_data_variables(add):
        with pm.Model() as model:
            scales = pm.HalfNormal("scales", [1, 2])
            sigma = scales[pm.Data("which", np.array([0]))].sum()
            add("ar", Y, pm.Data("phi", 0.5), sigma, scales.sum())
        return model

    models = with_data_variables(as_series), with_data_variables(as_joint_normal)
    ours, theirs = map(density, models)
    point = {"scales_log__": np.array([-0.3, 0.2])}
    for change in ({"phi": -0.8}, {"which": [1, 0, 1]}, {"phi": 0.5, "which": [0]}):
        for model in models:
            pm.set_data(change, model=model)
        np.testing.assert_allclose(ours(point), theirs(point), rtol=1e-6)

    # A pickled function has data of its own.
    copy, before = cloudpickle.loads(cloudpickle.dumps(ours)), theirs(point)
    pm.set_data({"phi": 0.1}, model=models[0])
    np.testing.assert_allclose(copy(point), before, rtol=1e-6)
    {x.name: x for x in copy.f.get_shared()}["phi"].set_value(0.3)
    pm.set_data({"phi": 0.3}, model=models[1])
    np.testing.assert_allclose(copy(point), theirs(point), rtol=1e-6)


def test_an_invalid_point_has_no_density():
    with pm.Model() as model:
        phi, sigma, noise = (pm.Flat(name) for name in ("phi", "sigma", "noise"))
        variance = pt.linalg.solve_discrete_lyapunov(phi[None, None], pt.eye(1) * sigma**2)
        ssm.StateSpace(
            "ar",
            lambda: pm.MvNormal("x", [0], variance),
            lambda x: pm.Normal("x", phi * x, sigma),
            lambda x: pm.Normal("y", x[0], noise),
            data=Y,
        )
    function, valid = density(model), {"phi": 0.6, "sigma": 0.8, "noise": 1.0}
    exact = kalman(Y, A=0.6, Q=0.64, H=1, R=1, m0=0, P0=1).llf
    assert function(valid)[0] == pytest.approx(exact)
    for name, value in [
        *(("phi", x) for x in (1.0, 1.5, np.nan, 1e300)),
        *(("sigma", x) for x in (-0.8, np.inf)),
        ("noise", -1.0),
    ]:
        assert function(valid | {name: value}).tolist() == [-np.inf, 0, 0, 0], (name, value)


def test_value_and_gradient_together_run_the_filter_once(monkeypatch):
    calls, original = [], ModelLogliks.__call__

    def counted(loglik, parameters, data, with_gradient):
        calls.append(with_gradient)
        return original(loglik, parameters, data, with_gradient)

    model = one_series(as_series)
    function = model.logp_dlogp_function(ravel_inputs=True, **UNCOMPILED)
    function.set_extra_values({})
    monkeypatch.setattr(ModelLogliks, "__call__", counted)
    function(np.array([0.4, -0.3]))
    assert calls == [True]
    density(model)(POINT)
    assert calls == [True, True]
    model.compile_logp(**UNCOMPILED)(POINT)
    assert calls == [True, True, False]


def test_our_own_functions_count_the_series_once():
    y = ar_data(3)
    model, params = ar_model(y), {"phi": 0.7, "sigma": 0.8}
    density(model)(POINT)
    assert ssm.loglik(params, model=model) == pytest.approx(ar_exact(y).llf)
    explicit, fresh = ssm.to_pymc(model=model), ssm.to_pymc(model=ar_model(y))
    terms = explicit.point_logps(round_vals=9, **UNCOMPILED)
    assert "ar" not in terms
    assert terms == fresh.point_logps(round_vals=9, **UNCOMPILED)


def test_a_series_is_a_term_of_its_own():
    model = many_parts(as_series)
    point = model.initial_point() | {"phi_interval__": 0.0, "is_rough": 1}
    second = model.compile_logp(model["second"], **UNCOMPILED)
    assert second(point) == pytest.approx(stats.norm.logpdf(Y[:5], 0, 8**0.5).sum())


def test_the_terms_add_up_to_the_whole():
    model = many_parts(as_series)
    total = pt.sum([term.sum() for term in model.logp(sum=False)])
    outputs = pt.concatenate([total[None], gradient(total, model.continuous_value_vars)])
    by_terms, point = model.compile_fn(outputs, **UNCOMPILED), next(random_points(model, 1))
    np.testing.assert_allclose(by_terms(point), density(model)(point))


def test_the_graph_does_not_grow_with_the_number_of_series():
    def n_nodes(n_series):
        with pm.Model() as model:
            sigma = pm.HalfNormal("sigma")
            for number in range(n_series):
                as_series(f"series {number}", Y, 0.5, sigma)
        return len(list(ancestors([model.logp()])))

    assert n_nodes(5) == n_nodes(2)


def test_weighted_units_cannot_have_effects_of_their_own():
    with pytest.raises(ValueError, match="PyMC cannot take the weights of 'panel', since 'level'"):
        panel(tables()[0], effects=True).logp()


def test_an_operation_with_no_gradient_is_differenced_with_a_warning():
    squashed = wrap_py(itypes=[pt.dscalar], otypes=[pt.dscalar])(lambda x: np.asarray(np.tanh(x)))
    with pm.Model() as model:
        as_series("ar", Y, squashed(pm.Normal("z")), 0.8)
    with pm.Model() as plain:
        as_joint_normal("ar", Y, pt.tanh(pm.Normal("z")), 0.8)
    with pytest.warns(ssm.SSMWarning, match="taken by differences"):
        ours = density(model)
    np.testing.assert_allclose(ours({"z": 0.4}), density(plain)({"z": 0.4}), rtol=1e-5)


def test_second_derivatives_are_refused():
    with pytest.raises(NotImplementedError, match=r"ssm\.fit\(use_prior=True\)"):
        one_series(as_series).d2logp(negate_output=False)


@pytest.mark.skipif(not hasattr(pm.model.core, "FrozenModel"), reason="PyMC 5 has none")
def test_a_frozen_model():
    from pymc.model.transform.optimization import freeze_model

    ours, theirs = freeze_model(one_series(as_series)), one_series(as_joint_normal)
    np.testing.assert_allclose(density(ours)(POINT), density(theirs)(POINT), rtol=1e-6)
