"""A wrong rule, rewrite or kernel is caught when a model is compiled. Each is planted here."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from oracles import assert_unbiased, one_series, watching
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from scipy import stats

import ssm_gpo as ssm
from ssm_gpo.compiler.ir import stabilise
from ssm_gpo.compiler.lowering import operations, samplers
from ssm_gpo.compiler.model import compile_model
from ssm_gpo.compiler.native import functions
from ssm_gpo.likelihood.function import Likelihood
from ssm_gpo.likelihood.gradient import Gradient


def bent():
    model = watching(0.6, lambda x: pm.Normal("y", pt.log1p(pt.tanh(x))), [1.0, -2.0])
    return model, stats.norm.logpdf([1, -2], np.log1p(np.tanh(0.6))).sum()


def test_a_wrong_rule_gives_way_to_pytensor(monkeypatch):
    monkeypatch.setitem(operations._RENAMED, "Tanh", "sin")
    model, exact = bent()
    assert ssm.loglik({}, model=model) == pytest.approx(exact)
    assert [str(op) for op in compile_model(model).route.distrusted] == ["Tanh"]


def test_a_wrong_rule_inside_a_density(monkeypatch):
    monkeypatch.setitem(operations._RENAMED, "GammaLn", "log")
    model = watching(2.5, lambda x: pm.Poisson("y", x), [4, 7])
    assert ssm.loglik({}, model=model) == pytest.approx(stats.poisson.logpmf([4, 7], 2.5).sum())


def test_a_wrong_rule_inside_a_distributions_own_graph(monkeypatch):
    monkeypatch.setitem(operations._COMPOSED, "Clip", lambda x, lower, upper: x)
    model = one_series(
        lambda: {"x": 0.5},
        lambda: pm.Censored("x", pm.Normal.dist(-9, 1), lower=1, upper=2),
        lambda x: pm.Normal("y", x),
        [1.0],
    )
    assert ssm.loglik({}, model=model) == pytest.approx(stats.norm.logpdf(0))


def test_a_wrong_sampler_gives_way_to_the_distributions_own(monkeypatch):
    monkeypatch.setitem(samplers.RULES, "ExponentialRV", samplers.RULES["PoissonRV"])
    model = one_series(
        lambda: {"x": 0.5}, lambda: pm.Exponential("x", 0.5), lambda x: pm.Poisson("y", x), [3]
    )
    assert_unbiased(model, {}, stats.geom.logpmf(4, 1 / 3))


def test_a_wrong_rewrite_is_left_out(monkeypatch):
    monkeypatch.setitem(stabilise.RULES, "log1p", lambda x: x)
    model, exact = bent()
    assert ssm.loglik({}, model=model, filter_type="bootstrap") == pytest.approx(exact)


def test_wrong_machine_code_is_not_run(monkeypatch):
    monkeypatch.setitem(functions.FUNCTIONS, "tanh", functions.FUNCTIONS["sin"])
    model, exact = bent()
    with pytest.raises(ValueError, match="code for the weights disagrees"):
        ssm.loglik({}, model=model, backend="numba", filter_type="bootstrap")
    likelihood = Likelihood(model, filter_type="bootstrap", expected_runs=10_000)
    with pytest.warns(ssm.SSMWarning, match="runs in NumPy.*disagrees"):
        likelihood.warn_if_slow()
    assert likelihood.runs([{}], 1, [1])[0][0].loglik == pytest.approx(exact)


def test_wrong_machine_code_for_particles_is_not_run(monkeypatch):
    monkeypatch.setitem(functions.FUNCTIONS, "tanh", functions.FUNCTIONS["sin"])
    model = one_series(
        lambda: {"x": 0.6}, lambda x: pm.Normal("x", pt.tanh(x)), lambda x: pm.Normal("y", x), [1.0]
    )
    with pytest.raises(ValueError, match="code for 'x' disagrees"):
        ssm.loglik({}, model=model, backend="numba", filter_type="bootstrap")


def test_wrong_machine_code_for_a_gradient_is_not_run(monkeypatch):
    monkeypatch.setitem(functions.FUNCTIONS, "cos", functions.FUNCTIONS["tanh"])
    with pm.Model() as model:
        a = pm.Flat("a")
        ssm.StateSpace(
            "s",
            lambda: {"x": a},
            lambda x: {"x": pt.sin(x)},
            lambda x: pm.Laplace("y", x, 1),
            data=[2.0],
        )
    _, gradient = Gradient(Likelihood(model, backend="numba"))(np.array([[0.6]]))
    assert gradient.item() == pytest.approx(np.cos(0.6))


class Softmax(Op):
    """Not PyTensor's, and nothing like it."""

    axis = None

    def make_node(self, x):
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.asarray(inputs[0] + 3)


def test_a_users_operation_is_not_taken_for_its_namesake():
    model = watching(0.5, lambda x: pm.Normal("y", Softmax()(x)), [3.5])
    assert ssm.loglik({}, model=model, n_particles=2) == pytest.approx(stats.norm.logpdf(0))
