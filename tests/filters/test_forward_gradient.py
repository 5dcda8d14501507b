"""The forward filter's gradient, against the forward algorithm with dense matrices."""

import itertools
import os

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from gradient_checks import assert_gradient, complex_step, use_short_chunks
from oracles import BACKENDS

import ssm_gpo as ssm
from ssm_gpo.likelihood.function import Likelihood
from ssm_gpo.likelihood.gradient import Gradient

N_MODELS = 6 * int(os.environ.get("SSM_GPO_EXAMPLES", 1))


def normal_density(y, mean, sd):
    return np.exp(-(((y - mean) / sd) ** 2) / 2) / (sd * np.sqrt(2 * np.pi))


def textbook(chances, rows):
    """For each row, `rows` has the matrices of its steps and the density in each state."""
    total = 0
    for matrices, densities in rows:
        for matrix in matrices:
            chances = chances @ matrix
        chances = chances * densities
        total, chances = total + np.log(chances.sum()), chances / chances.sum()
    return total


class RandomChain:
    """A regime and its lag, in units of unequal length. The last parameters are the units' own."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.k, self.n_units = k, n_units = int(rng.integers(2, 5)), [1, 4][seed % 2]
        self.varies, self.max_gap = seed % 3 > 0, [1, 1, 3][seed % 3]
        # Some moves are impossible, but each regime can stay.
        self.allowed = np.maximum(rng.random((k, k)) < 0.7, np.eye(k))
        self.first, self.moves, self.means = (rng.normal(size=(*s, 3)) for s in [[k], [k, k], [k]])
        parts = []
        for unit in range(n_units):
            n = int(rng.integers(1, 30)) if unit else 30
            y = np.where(rng.random(n) < 0.15, np.nan, rng.normal(size=n))
            columns = {"y": y, "u": rng.normal(size=n), "unit": unit, "count": rng.uniform(0.5, 3)}
            parts.append(pd.DataFrame(columns, rng.integers(1, self.max_gap + 1, n).cumsum()))
        self.table = pd.concat(parts)

    def start(self, xp, theta, own):
        odds = xp.exp(self.first @ theta * (1 + own))
        return odds / odds.sum()

    def matrix(self, xp, theta, u):
        odds = self.allowed * xp.exp((self.moves * theta).sum(-1) * (u if self.varies else 1.0))
        return odds / odds.sum(1)[:, None]

    def model(self):
        with pm.Model(coords={"unit": range(self.n_units)}) as model:
            theta, own = pm.Flat("theta", shape=3), pm.Flat("own", dims="unit")
            means = self.means @ theta

            def transition(s, u):
                return {"s": pm.Categorical("s", self.matrix(pt, theta, u)[s]), "before": s}

            ssm.StateSpace(
                "regimes",
                lambda unit: {
                    "s": pm.Categorical("s", self.start(pt, theta, own[unit])),
                    "before": 0,
                },
                transition,
                lambda s, before, u, unit: pm.Normal(
                    "y", means[s] + u * means[before], pt.exp(own[unit])
                ),
                data=self.table,
                by="unit",
                weights="count",
                t0=0,
                dt=1,
            )
        return model

    def loglik(self, point):
        theta, total = point[:3], 0
        now, before = np.array(list(itertools.product(range(self.k), repeat=2))).T
        means = self.means @ theta
        for unit, table in self.table.groupby("unit"):
            own, rows = point[3 + unit], []
            for y, u, gap in zip(table.y, table.u, np.diff(table.index, prepend=0), strict=True):
                matrix = self.matrix(np, theta, u)[now[:, None], now] * (now[:, None] == before)
                mean = means[now] + u * means[before]
                rows.append(
                    ([matrix] * gap, 1 if np.isnan(y) else normal_density(y, mean, np.exp(own)))
                )
            first = self.start(np, theta, own)[now] * (before == 0)
            total += table["count"].iloc[0] * textbook(first, rows)
        return total


@pytest.mark.parametrize("seed", range(N_MODELS))
def test_random_chains(seed, monkeypatch):
    chain = RandomChain(seed)
    case = chain.model(), chain.loglik, 0.4 * chain.rng.normal(size=3 + chain.n_units)
    for has_short_chunks, backend in itertools.product([False, True], BACKENDS):
        if has_short_chunks:
            use_short_chunks(monkeypatch)
        assert_gradient(*case, backend, "forward")


def change_point(y):
    """The second regime has the mean `p[2]`. It starts with `p[0]`, and is entered with `p[1]`."""
    with pm.Model() as model:
        p = pm.Flat("p", shape=3)
        ssm.StateSpace(
            "regimes",
            lambda: pm.Bernoulli("s", p[0]),
            lambda s: pm.Bernoulli("s", pt.switch(s, 1.0, p[1])),
            lambda s: pm.Normal("y", s * p[2]),
            data=y,
        )
    return model


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("point", [[0.0, 0.2, 1.0], [0.3, 0.0, 1.0], [0, 0, 1.0], [1, 1, 1.0]])
def test_a_probability_of_zero_has_its_slope(point, backend):
    y = np.random.default_rng(0).normal(size=12)

    def loglik(p):
        matrix = np.array([[1 - p[1], p[1]], [0, 1]])
        rows = [([matrix], normal_density(value, np.array([0, p[2]]), 1)) for value in y]
        return textbook(np.array([1 - p[0], p[0]]), rows)

    _, (found,) = Gradient(Likelihood(change_point(y), backend=backend))(np.array([point]))
    np.testing.assert_allclose(found, complex_step(loglik, np.array(point)), atol=1e-12)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_state_that_comes_back_from_the_smallest_floats(backend):
    """The first row leaves the first regime a probability of 1e-310, and the second proves it."""
    mean = np.sqrt(2 * 310 * np.log(10))
    gradient = Gradient(Likelihood(change_point([mean, -50.0]), backend=backend))
    _, (found,) = gradient(np.array([[0.25, 0.5, mean]]))
    # Only the path that stays in the first regime counts: (1 - p[0]) (1 - p[1])^2.
    np.testing.assert_allclose(found, [-1 / 0.75, -2 / 0.5, 0], atol=1e-9)
