"""The ways to write a model, and the mistakes in one."""

import math

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from oracles import (
    AR_PARAMS,
    BACKENDS,
    QUIET,
    ar_data,
    ar_exact,
    ar_functions,
    ar_model,
    assert_unbiased,
    kalman,
)
from scipy import stats

import ssm_gpo as ssm

Y = ar_data(8)


def build(data=None, **functions):
    defaults = {
        "initial": lambda: pm.Normal("x"),
        "transition": lambda x: pm.Normal("x", 0.7 * x, 0.8),
        "observation": lambda x: pm.Normal("y", x),
    }
    with (
        pm.modelcontext(None) if pm.Model.get_context(error_if_none=False) else pm.Model() as model
    ):
        ssm.StateSpace("s", **defaults | functions, data={"y": Y} if data is None else data)
    return model


@pytest.mark.parametrize(
    "transition",
    [
        lambda x: pm.Deterministic("x", 0.7 * x + pm.Normal("noise", 0, 0.8)),
        lambda x: {"x": 0.7 * x + 0.8 * pm.Normal.dist()},
        lambda x, /, unused=3: pm.Normal("x", 0.7 * x, 0.8),
        lambda **named: pm.Normal("x", 0.7 * named["x"], 0.8),
    ],
)
def test_ways_to_give_a_state(transition):
    assert ssm.loglik({}, model=build(transition=transition)) == pytest.approx(ar_exact(Y).llf)


@pytest.mark.parametrize("backend", BACKENDS)
def test_outer_data_and_deterministics_and_set_data(backend):
    with pm.Model() as model:
        scale, shifts = pm.Data("scale", 0.8), pm.Data("shifts", np.zeros(12))
        phi = pm.Deterministic("phi", pt.tanh(pm.Normal("raw")))
        build(
            transition=lambda x: pm.Normal("x", phi * x, scale),
            observation=lambda x, t: pm.Normal("y", x + shifts[t]),
        )
        params = {"raw": np.arctanh(0.7)}
        assert ssm.loglik(params, backend=backend) == pytest.approx(ar_exact(Y).llf)
        for length in (12, 20):
            pm.set_data({"scale": 0.5, "shifts": np.arange(length) / 5})
            exact = ar_exact(Y - np.arange(8) / 5, sigma=0.5).llf
            assert ssm.loglik(params, backend=backend) == pytest.approx(exact)
            assert_unbiased(
                model, params, exact, backend=backend, filter_type="bootstrap", n_particles=4096
            )


def test_a_cholesky_factor_and_dims():
    y = np.column_stack([Y, Y[::-1]])
    with pm.Model(coords={"asset": ["a", "b"]}):
        factor, *_ = pm.LKJCholeskyCov("packed", n=2, eta=2, sd_dist=pm.Exponential.dist(1))
        build(
            {"y": y},
            initial=lambda: pm.Normal("x", dims="asset"),
            transition=lambda x: pm.MvNormal("x", 0.5 * x, chol=factor, dims="asset"),
        )
        params, L, eye = {"packed": [1.0, 0.5, 0.7]}, np.array([[1, 0], [0.5, 0.7]]), np.eye(2)
        exact = kalman(y, A=eye / 2, Q=L @ L.T, H=eye, R=eye, m0=[0, 0], P0=eye).llf
        assert ssm.loglik(params) == pytest.approx(exact)
        assert ssm.simulate(params)["x"].coords["asset"].values.tolist() == ["a", "b"]


def test_several_observed_variables_and_replicates():
    def observation(x):
        pm.Poisson("count", pt.exp(pm.Normal("y", x)))
        pm.Normal("repeats", x, 2)

    data = {"y": [0.5, 1.0], "count": [2, None], "repeats": [[1, 2, None], [0, 1, 2]]}
    model = build(
        data, initial=lambda: {"x": 0.3}, transition=lambda x: {"x": x}, observation=observation
    )
    expected = stats.norm.logpdf([0.5, 1], 0.3).sum() + stats.poisson.logpmf(2, np.exp(0.5))
    expected += stats.norm.logpdf([1, 2, 0, 1, 2], 0.3, 2).sum()
    assert ssm.loglik({}, model=model) == pytest.approx(expected)


def test_a_copy_and_an_intervention_keep_the_state_space():
    model = ar_model(Y)
    assert ssm.loglik(AR_PARAMS, model=model.copy()) == pytest.approx(ar_exact(Y).llf)
    assert ssm.loglik({"phi": 0.7}, model=pm.do(model, {"sigma": 0.3})) == pytest.approx(
        ar_exact(Y, sigma=0.3).llf
    )


def with_if(x):
    pm.Normal("x", x if x > 0 else -x)


MISTAKES = {
    "unknown argument": (
        {"transition": lambda xx: None},
        ValueError,
        r"transition \(.*test_language.py line \d+\) has an unknown argument 'xx'. Did you mean "
        r"'x'",
    ),
    "forgotten state": (
        {"transition": lambda x: pm.Normal("z", x)},
        ValueError,
        "does not give the state 'x'. It gives 'z'",
    ),
    "reshaped state": (
        {"transition": lambda x: pm.Normal("x", x, shape=2)},
        ValueError,
        r"'x' the shape \(2,\)",
    ),
    "new state": (
        {"transition": lambda x: {"x": x, "z": x}},
        ValueError,
        "'z', which is not a state",
    ),
    "no name": ({"transition": lambda x: x + 1}, ValueError, "returns a value with no name"),
    "no state": ({"initial": lambda: None}, ValueError, "gives no state"),
    "state and column": (
        {"initial": lambda: pm.Normal("y")},
        ValueError,
        "'y' is both a state.*and a column",
    ),
    "if": ({"transition": with_if}, TypeError, r"(?s)with_if.*failed at line \d+.*pm.math.switch"),
    "if on a state": (
        {"transition": lambda x: pm.Normal("x", 1 if x else 2)},
        TypeError,
        "pm.math.switch",
    ),
    "NumPy's noise": (
        {"transition": lambda x, rng=np.random.default_rng(0): {"x": x + rng.normal()}},  # noqa: B008
        ValueError,
        "draw its noise with PyMC",
    ),
    "math": (
        {"observation": lambda x: pm.Normal("y", math.exp(x))},
        TypeError,
        "(?s)observation .*pm.math.exp",
    ),
    "==": (
        {"transition": lambda x: pm.Normal("x", pt.switch(x + 1 == 1, 0, 2))},
        TypeError,
        "pm.math.eq",
    ),
    "!=": ({"transition": lambda x: pm.Normal("x", 0 if x != 1 else 2)}, TypeError, "pm.math.eq"),
    "observed=": (
        {"observation": lambda x: pm.Normal("y", x, observed=1.0)},
        ValueError,
        "with observed=",
    ),
    "Potential": (
        {"transition": lambda x: [pm.Normal("x"), pm.Potential("p", x)]},
        ValueError,
        "pm.Potential",
    ),
    "peeking": ({"transition": lambda x, y: pm.Normal("x", y)}, ValueError, r"y_lags\[0\]"),
    "wrong row shape": (
        {"observation": lambda x: pm.Normal("y", x, shape=3)},
        ValueError,
        r"shape \(3,\)",
    ),
    "accumulator": ({"accumulators": ["X"]}, ValueError, "'X' is not a state.*Did you mean 'x'"),
    "proposal": (
        {"proposal": lambda y: pm.Normal("z", y)},
        ValueError,
        "'z', which is not a random variable of transition",
    ),
}


@pytest.mark.parametrize("name", MISTAKES)
def test_mistakes(name):
    functions, kind, message = MISTAKES[name]
    with pm.Model() as model, pytest.raises(kind, match=message):
        build(**functions)
    assert not model.named_vars
    assert (pt.scalar() == 1) is False


def test_noise_made_outside():
    outside = pm.Normal.dist()
    with pytest.raises(ValueError, match=r"transition .* made outside"):
        build(transition=lambda x: {"x": x + outside})
    with pm.Model():
        shock = pm.Normal("shock")
        with pytest.raises(ValueError, match=r"'shock', which was made outside"):
            build(transition=lambda x: {"x": shock})
        with pytest.warns(ssm.SSMWarning, match="no noise, and adds 'shock'"):
            build(transition=lambda x: {"x": 0.5 * x + 2 * shock})


def test_a_mixtures_components_may_be_made_outside():
    parts = [pm.Normal.dist(0, 1), pm.Normal.dist(0, 1)]
    model = build(transition=lambda: pm.Mixture("x", [0.5, 0.5], parts))
    assert_unbiased(model, {}, ar_exact(Y, 0, 1).llf)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": {"sigma": (-1, 1)}}, r"bounds\['sigma'\].*outside the support"),
        ({"bounds": {"sigm": (0, 1)}}, "Did you mean 'sigma'"),
        ({"bounds": {"sigma": (1, 1)}}, "is empty"),
        (
            {"bounds": {"sigma": (0, 1)}, "initvals": {"sigma": 2}},
            "initvals puts 'sigma' at 2.*bounds",
        ),
        ({"initvals": {"phi": 1}}, "initvals puts 'phi' at 1"),
    ],
)
def test_bad_bounds_and_initvals(options, message):
    with pytest.raises(ValueError, match=message):
        ssm.fit(model=ar_model(Y), **options)


def test_a_discrete_parameter():
    with ar_model(Y), pytest.raises(ValueError, match="'k' is discrete"):
        pm.Poisson("k", 1)
        ssm.fit()


@pytest.mark.parametrize(
    ("params", "options", "message"),
    [
        ({"phi": 0.5}, {}, "no value for 'sigma'"),
        ({"phi": 0.5, "Sigma": 1}, {}, "Did you mean 'sigma'"),
        ({"phi": [0.5, 0.2], "sigma": 1}, {}, r"shape \(2,\)"),
        ({"phi": np.nan, "sigma": 1}, {}, "NaN"),
        (AR_PARAMS, {"n_particles": 0}, "n_particles must be a whole number"),
        (AR_PARAMS, {"filter_type": "smqc"}, "Did you mean 'sqmc'"),
        (AR_PARAMS, {"random_seed": -1}, "random_seed must be"),
    ],
)
def test_bad_arguments(params, options, message):
    with pytest.raises(ValueError, match=message):
        ssm.loglik(params, model=ar_model(Y), **options)


@pytest.mark.parametrize("backend", BACKENDS)
def test_awkward_names(backend, tmp_path):
    state, column, parameter = "état 'x'\n.1", 'y"); import os #', "σ [$a.b$]"
    with pm.Model():
        sigma = pm.HalfNormal(parameter)
        ssm.StateSpace(
            "a b\n{c}",
            lambda: pm.Normal(state),
            lambda **named: pm.Normal(state, 0.7 * named[state], sigma),
            lambda **named: pm.Normal(column, named[state]),
            data={column: ar_data(60)},
        )
        fitted = ssm.fit(backend=backend, filter_type="guided", **QUIET)
        fitted.to_netcdf(tmp_path / "fit.nc")
        loaded = az.from_netcdf(tmp_path / "fit.nc")
        exact = ar_exact(ar_data(60), sigma=float(loaded["mle"][parameter])).llf
        assert ssm.loglik(loaded) == pytest.approx(exact)
    np.testing.assert_array_equal(loaded["observed_data"][column], ar_data(60))
    ssm.plot_convergence(loaded).savefig(tmp_path / "plot.png")


def test_a_name_that_netcdf_cannot_hold_is_refused():
    with pm.Model(), pytest.raises(ValueError, match="'km/h'"):
        ssm.StateSpace("s", *ar_functions("km/h"), data={"km/h": Y})
