"""Partly missing rows, and sizes that depend on values: each is right or refused."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from scipy import stats

import ssm_gpo as ssm

ROWS = np.array([[2.5, 3.1, 1.8], [np.nan, 2.2, 3.4], [np.nan] * 3])
TO_A_VECTOR = wrap_py([pt.dvector], [pt.dvector])


def loglik(observation, y, start=3.0):
    with pm.Model():
        ssm.StateSpace("m", lambda: {"x": start}, lambda x: {"x": x}, observation, data={"y": y})
        return ssm.loglik({})


def with_density(logp, y):
    mean = np.ones(y.shape[1:])
    return loglik(lambda x: pm.CustomDist("y", x * mean, logp=lambda v, mu: logp(v - mu)), y)


def normal(error):
    return pm.logp(pm.Normal.dist(), error)


@pytest.mark.parametrize(
    "logp",
    [
        lambda e: normal(e).sum(),
        lambda e: normal(e).sum(keepdims=True),
        lambda e: normal(e - e.mean()),
        lambda e: normal(e)[::-1],
        lambda e: normal(pt.diff(e)),
        lambda e: normal(np.tri(3) @ e),
        TO_A_VECTOR(lambda e: stats.norm.logpdf(e - e.max())),
    ],
)
def test_a_density_that_ties_a_row_together_refuses_a_gap_in_it(logp):
    with pytest.raises(ValueError, match="'y' has rows in which only some elements are missing"):
        with_density(logp, ROWS)


@pytest.mark.parametrize(
    ("logp", "y"),
    [
        (normal, ROWS),
        (TO_A_VECTOR(lambda e: stats.norm.logpdf(e)), ROWS),
        (lambda e: normal(e).sum(), ROWS[::2]),
        (lambda e: normal(e).sum(axis=1), ROWS[None, ::2]),
    ],
)
def test_terms_that_stand_apart_are_left_out(logp, y):
    assert with_density(logp, y) == pytest.approx(np.nansum(stats.norm.logpdf(y, 3)))


@pytest.mark.parametrize(
    ("size", "right"),
    [
        (lambda x: pt.unique(x).size, 3),
        (lambda x: pt.ones_like(pt.unique(x // 5)).sum(), 2),
        (lambda x: pt.unique(x, return_counts=True)[1].max(), 2),
        (lambda x: pt.nonzero(x > 4)[0].size, 1),
        (lambda x: x[x < 7].size, 3),
        (lambda x: pt.arange(x[3]).size, 7),
        (lambda x: pt.repeat(x, x).size, 17),
    ],
)
def test_a_size_follows_the_values_of_the_state(size, right):
    found = loglik(lambda x: pm.Normal("y", size(x), 1), [0.5], np.array([4, 2, 4, 7]))
    assert found == pytest.approx(stats.norm.logpdf(0.5, right))


def test_an_operation_that_hides_a_changing_size_is_refused():
    large = TO_A_VECTOR(lambda x: x[x > 10])
    with pytest.raises(ValueError, match="depends on values"):
        loglik(lambda x: pm.Normal("y", large(x).size, 1), [0.5], np.array([3.5, 20.5]))


def test_new_rows_with_such_a_gap_are_refused_too():
    summed = lambda x: pm.CustomDist("y", x * np.ones(2), logp=lambda v, mu: normal(v - mu).sum())  # noqa: E731
    with pm.Model():
        ssm.StateSpace(
            "m", lambda: {"x": 0.0}, lambda x: {"x": x}, summed, data={"y": np.ones((1, 2))}
        )
        assert ssm.loglik({}) == pytest.approx(2 * stats.norm.logpdf(1))
        with pytest.raises(ValueError, match="ties the elements of a row together"):
            ssm.loglik({}, model=ssm.with_data({"y": [[1, np.nan]]}))


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_a_fit_says_that_it_maximises_over_imputed_values():
    with pm.Model():
        mean = pm.Normal("mean")
        pm.Normal("z", mean, 1, observed=[1.0, np.nan])
        ssm.StateSpace(
            "m", lambda: {"x": mean}, lambda x: {"x": x}, lambda x: pm.Normal("y", x), data=[0.0]
        )
        with pytest.warns(ssm.SSMWarning) as caught:
            ssm.fit(draws=2, random_seed=1, progressbar=False)
    assert "missing values of 'z' are parameters" in str(caught[0].message)


def test_an_ordinary_vector_with_a_gap_gets_a_remedy():
    with pm.Model():
        with pytest.warns(pm.exceptions.ImputationWarning):
            pm.MvNormal("survey", np.zeros(3), np.eye(3), observed=ROWS[:2])
        ssm.StateSpace(
            "m", lambda: {"x": 0.5}, lambda x: {"x": x}, lambda x: pm.Normal("y", x), data=[1.0]
        )
        with pytest.raises(ValueError, match=r"'survey', outside the StateSpace.*Leave out"):
            ssm.loglik({})
