"""Booleans stay boolean, and nothing is cut to an integer because it happened to be whole."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from oracles import QUIET, assert_exact, one_series, watching
from pytensor.compile.mode import Mode
from scipy import stats

import ssm_gpo as ssm

OPEN = np.array([True, False, False, True])
PAIR = pt.constant([2.0, 7.0])


def at_means(means):
    """Data one above each mean, and its log-likelihood under unit noise."""
    return np.add(means, 1.0), len(means) * stats.norm.logpdf(1)


@pytest.mark.parametrize("dtype", [bool, "boolean", object])
@pytest.mark.parametrize(
    ("mean", "expected"),
    [
        (lambda flag: pt.switch(~flag, 3.0, -1.0), [-1, 3, 3, -1]),
        (lambda flag: 2.5 * ~flag, [0, 2.5, 2.5, 0]),
        (lambda flag: PAIR[flag], [7, 2, 2, 7]),
        (lambda flag: -flag + (1 - flag), [-1, 1, 1, -1]),
        (lambda flag: flag * 100 * 3, [300, 0, 0, 300]),
    ],
)
def test_a_boolean_column(mean, expected, dtype):
    y, exact = at_means(expected)
    data = pd.DataFrame({"y": y, "is_open": pd.Series(OPEN, dtype=dtype)})
    assert_exact(watching(0.0, lambda x, is_open: pm.Normal("y", x + mean(is_open)), data), exact)


def test_a_boolean_state():
    y, exact = at_means([0, 4, 0])
    model = one_series(
        lambda: {"on": True}, lambda on: {"on": ~on}, lambda on: pm.Normal("y", 4 * on), y
    )
    assert_exact(model, exact)
    assert ssm.simulate({}, model=model)["on"].values.ravel().tolist() == [0, 1, 0]


def test_not_on_integers_is_pointed_out():
    with pytest.warns(ssm.SSMWarning, match="`~` is applied to integers"):
        watching(0.0, lambda k: pm.Normal("y", pt.switch(~k, 1, 0)), {"y": [0.0], "k": [1]})


def leak(x):
    return x[0].inc(-x[0] / 8)[1].inc(x[0] / 8)


def compounded(x):
    return pytensor.scan(lambda x: 1.25 * x, outputs_info=[x], n_steps=2, return_updates=False)[-1]


@pytest.mark.parametrize(
    ("start", "move", "first"),
    [
        (np.zeros(3), lambda x: x[1].set(0.75), [0, 0.75, 0]),
        (np.array([20.0, 0.0]), leak, [17.5, 2.5]),
        (np.array([20, 0]), leak, [17.5, 2.5]),
        (np.array([1, 2]), lambda x: pt.zeros_like(x)[0].set(0.5), [0.5, 0]),
        (2.0, lambda x: pt.full_like(x, 0.25), 0.25),
        (2.0, compounded, 3.125),
        (2, compounded, 3.125),
        (2, lambda x: x**-1, 0.5),
    ],
)
def test_a_state_that_starts_whole(start, move, first):
    y, exact = at_means([np.sum(np.square(first))])
    model = one_series(
        lambda: {"x": start}, lambda x: {"x": move(x)}, lambda x: pm.Normal("y", pt.sum(x**2)), y
    )
    assert ssm.loglik({}, model=model, n_particles=2) == pytest.approx(exact)
    np.testing.assert_array_equal(ssm.simulate({}, model=model)["x"].values[0, 0, 0], first)
    path = ssm.to_pymc(model=model)["x"].eval(mode=Mode("py", "fast_compile"))
    np.testing.assert_array_equal(path[0], first)


def dosed(transition, dose):
    data = {"y": [0.0, 0.0], "dose": dose}
    return one_series(lambda: {"x": 0}, transition, lambda x: pm.Normal("y", x, 9), data)


@pytest.mark.parametrize("dose", [[2, 1], [2.0, 1.0]])
def test_a_scenario_may_be_fractional_where_the_data_was_whole(dose):
    model = dosed(lambda x, dose: {"x": x + dose}, dose)
    ahead = ssm.forecast({}, scenario={"dose": [0.125, 0.5]}, model=model, draws=1, **QUIET)
    assert ahead["x"].values.ravel().tolist() == [3.125, 3.625]


@pytest.mark.parametrize(
    ("dose", "reason"), [([0, 1], "used as an index"), ([False, True], "true or false")]
)
def test_a_scenario_that_would_be_cut_is_refused(dose, reason):
    model = dosed(lambda x, dose: {"x": x + PAIR[dose]}, dose)
    with pytest.raises(ValueError, match=f"0.5 in row 1.*{reason}"):
        ssm.forecast({}, scenario={"dose": [1, 0.5]}, model=model, **QUIET)


@pytest.mark.parametrize("kind", [int, float])
@pytest.mark.parametrize(
    "lookup",
    [
        lambda table, k: table[k],
        lambda table, k: table[(k + 2) % 2],
        lambda table, k: pt.take(table, k),
        lambda table, k: table[pt.stack([k, k])].mean(),
    ],
)
def test_whole_states_covariates_and_times_index(lookup, kind):
    y, exact = at_means([7 + 2 + 2, 2 + 7 + 7])
    with pm.Model() as model:
        table = pm.Normal("table", shape=2)
        ssm.StateSpace(
            "s",
            lambda: {"k": kind(0)},
            lambda k: {"k": 1 - k},
            lambda k, group, t: pm.Normal("y", sum(lookup(table, i) for i in (k, group, t))),
            data={"y": y, "group": np.array([0, 1], dtype=kind)},
        )
    assert_exact(model, exact, {"table": [2.0, 7.0]})


def test_only_the_argument_that_must_be_an_integer_becomes_one():
    def observation(bits, size, flag):
        pm.Normal("y", (bits & 2) + pt.j0(size - 3) + ~(flag & flag))

    y, exact = at_means([2 + 1 + 0, 0 + 1 + 1])
    data = {"y": y, "bits": [3, 5], "size": [3.0, 3.0], "flag": [True, False]}
    assert_exact(watching(0.0, observation, data), exact)


def test_a_fallback_gets_fractions_and_indices_alike():
    def draw(x, k, rng, size):
        return np.broadcast_to(x / 4 + np.array([0.0, 10.0])[k], size)

    model = one_series(
        lambda: {"x": 1.0},
        lambda x, k: pm.CustomDist("x", x, k, random=draw),
        lambda x: pm.Normal("y", pt.sort(pt.stack([x, 99]))[0]),
        {"y": [0.25, 10.0625], "k": [0, 1]},
    )
    assert ssm.loglik({}, model=model, n_particles=2) == pytest.approx(2 * stats.norm.logpdf(0))


def test_results_hold_counts_as_integers_and_nothing_else():
    model = one_series(
        lambda: {"n": 0, "level": 0.0},
        lambda n, level: {"n": n + pm.Poisson("births", 2), "level": level + 1.0},
        lambda n: pm.Poisson("y", n + 1),
        [1, 2],
    )
    drawn = ssm.simulate({}, model=model, random_seed=1)
    assert {name: x.dtype.kind for name, x in drawn.items()} == {"n": "i", "level": "f", "y": "i"}
