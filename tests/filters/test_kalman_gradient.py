"""The Kalman filter's gradient, against the textbook's filter in covariance form."""

import os

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from gradient_checks import assert_gradient, use_short_chunks
from oracles import BACKENDS
from statsmodels.tsa.statespace.sarimax import SARIMAX

import ssm_gpo as ssm
from ssm_gpo.filters.kalman import reverse
from ssm_gpo.likelihood.function import Likelihood
from ssm_gpo.likelihood.gradient import Gradient

N_MODELS = 12 * int(os.environ.get("SSM_GPO_EXAMPLES", 1))
VAGUE = 1e6


def textbook(y, mean, root, wide, wide_sd, moves, seen, kept=1.0):
    """x_0 = mean + root @ noise + wide @ b, where b is flat or has the deviation `wide_sd`.

    `moves(row)` lists the (c, T, L) of its steps, and `seen(row)` gives (d, Z, R). The columns for
    b are filtered beside the mean, and b is integrated out at the end (de Jong 1991).
    """

    def log_det(matrix):
        sign, log_size = np.linalg.slogdet(matrix)
        return log_size + np.log(sign)

    a, P = np.column_stack([mean, wide]), root @ root.T
    first, kept = np.eye(a.shape[1])[0], np.broadcast_to(kept, len(a))[:, None]
    total, squares = 0, 0
    for row, values in enumerate(y):
        for c, T, L in moves(row):
            a, P = T @ a + np.outer(c, first), T @ P @ T.T + L @ L.T
        (d, Z, R), here = seen(row), ~np.isnan(values)
        Z, v = Z[here], np.outer((values - d)[here], first) - Z[here] @ a
        F = Z @ P @ Z.T + (R @ R.T)[here][:, here]
        K = P @ Z.T @ np.linalg.inv(F)
        total -= (here.sum() * np.log(2 * np.pi) + log_det(F)) / 2
        squares += v.T @ np.linalg.solve(F, v)
        a, P = kept * (a + K @ v), kept * (P - K @ F @ K.T) * kept.T
    precision = squares[1:, 1:] + np.eye(len(first) - 1) / wide_sd**2
    total -= (squares[0, 0] - squares[0, 1:] @ np.linalg.solve(precision, squares[1:, 0])) / 2
    scales = 0 if np.isinf(wide_sd) else (len(first) - 1) * np.log(wide_sd)
    return total - log_det(precision) / 2 - scales


class RandomModel:
    """Every matrix is linear in three parameters, and some change with a covariate or the step."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        # The first models go through each choice, whatever the draws.
        self.wide_sd, self.n_wide = [(np.inf, 0), (np.inf, 2), (VAGUE, 2)][seed % 3]
        self.errors = ["own", "shared", "none", "own"][seed % 4]
        self.varies, self.has_sub_steps = seed % 2 == 1, seed % 5 == 1
        self.accumulates = seed % 6 == 3
        self.k = k = int(rng.integers(2, 5))
        self.m = m = int(rng.integers(1, 3 if self.errors == "none" else 6))
        n_noises = k if self.errors == "none" else int(rng.integers(1, k + 1))
        shapes = {"mean": (k,), "root": (k, k), "wide": (k, self.n_wide), "c": (k,), "T": (k, k)}
        shapes |= {"L": (k, n_noises), "d": (m,), "Z": (m, k), "sd": (m,), "R": (m, 2)}
        self.tensors = {name: rng.normal(size=(*shape, 4)) for name, shape in shapes.items()}
        self.tensors["T"] *= 0.4 / np.sqrt(k)

    def matrix(self, name, theta, u=1.0):
        tensor = self.tensors[name]
        return tensor[..., 0] + (tensor[..., 1:] * theta).sum(-1) * (u if self.varies else 1.0)

    def table(self, n_rows):
        rng = self.rng
        y = rng.normal(size=(n_rows, self.m))
        y[rng.random(y.shape) < (0.15 if self.varies else 0.01)] = y[2] = np.nan
        gaps = rng.integers(1, 4, n_rows) if self.has_sub_steps else np.ones(n_rows)
        return y, rng.normal(size=n_rows), gaps.cumsum()

    def add_series(self, theta, data):
        def noisy(mean, loading):
            return mean + loading @ pm.Normal.dist(shape=loading.type.shape[1])

        def split(x):
            return {"x": x[:-1], "last": x[-1]}

        def initial():
            x = noisy(self.matrix("mean", theta), self.matrix("root", theta))
            if self.n_wide:
                is_flat = np.isinf(self.wide_sd)
                b = pm.Flat.dist(shape=2) if is_flat else pm.Normal.dist(0, VAGUE, shape=2)
                x += self.matrix("wide", theta) @ b
            return split(x)

        def transition(x, last, u):
            c, T, L = (self.matrix(name, theta, u) for name in "cTL")
            return split(noisy(c + T @ pt.concatenate([x, last[None]]), L))

        def observation(x, last, u):
            d, Z, sd, R = (self.matrix(name, theta, u) for name in ("d", "Z", "sd", "R"))
            mean = d + Z @ pt.concatenate([x, last[None]])
            if self.errors == "none":
                return pm.DiracDelta("y", mean)
            if self.errors == "own":
                return pm.Normal("y", mean, pt.exp(sd / 2))
            return pm.MvNormal("y", mean, R @ R.T + pt.diag(pt.exp(sd)))

        ssm.StateSpace(
            "s",
            initial,
            transition,
            observation,
            data=data,
            time="time",
            t0=0.0,
            dt=1.0,
            accumulators=["last"] * self.accumulates,
        )

    def loglik(self, theta, y, u, times):
        def moves(row):
            count = int(np.diff(times, prepend=0)[row])
            return [[self.matrix(name, theta, u[row]) for name in "cTL"]] * count

        def seen(row):
            d, Z, sd, R = (self.matrix(name, theta, u[row]) for name in ("d", "Z", "sd", "R"))
            own = np.diag(np.exp(sd / 2))
            return d, Z, {"none": 0 * own, "own": own, "shared": np.hstack([R, own])}[self.errors]

        start = (self.matrix(name, theta) for name in ("mean", "root", "wide"))
        kept = np.append(np.ones(self.k - 1), not self.accumulates)
        return textbook(y, *start, self.wide_sd, moves, seen, kept)


@pytest.mark.parametrize("seed", range(N_MODELS))
def test_random_models(seed, monkeypatch):
    random = RandomModel(seed)
    y, u, times = table = random.table(20 if random.varies else 70)
    with pm.Model() as model:
        random.add_series(pm.Flat("theta", shape=3), {"y": y, "u": u, "time": times})
    case = model, lambda theta: random.loglik(theta, *table), 0.2 * random.rng.normal(size=3)
    # A vague start leaves about ten digits.
    tolerance = 1e-7 if random.wide_sd == VAGUE else 1e-9
    for backend in BACKENDS:
        assert_gradient(*case, backend, "kalman", tolerance)
    use_short_chunks(monkeypatch)
    assert_gradient(*case, "numba", "kalman", tolerance)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_weighted_panel_whose_units_have_parameters(backend, monkeypatch):
    rng, lengths, weights = np.random.default_rng(0), [60, 3, 52, 1, 45], [1, 2.5, 0, 4, 1]
    series = [rng.normal(size=(n, 1)) for n in lengths]
    series[2][5] = np.nan
    parts = zip(series, weights, strict=True)
    table = pd.concat(
        pd.DataFrame({"y": y[:, 0], "unit": i, "count": w}) for i, (y, w) in enumerate(parts)
    )
    with pm.Model(coords={"unit": range(5)}) as model:
        phi, own = pm.Flat("phi"), pm.Flat("own", dims="unit")
        ssm.StateSpace(
            "s",
            lambda unit: pm.Normal("x", own[unit], 1 + phi),
            lambda x: pm.Normal("x", phi * x),
            lambda x, unit: pm.Normal("y", x, pt.exp(own[unit])),
            data=table,
            by="unit",
            weights="count",
            t0=-1,
        )

    def of_unit(y, phi, own):
        one = np.ones((1, 1))
        laws = lambda _: [(0, phi * one, one)], lambda _: (0, one, np.exp(own) * one)
        return textbook(y, [own], (1 + phi) * one, one[:, :0], np.inf, *laws)

    def loglik(x):
        return np.dot(weights, [of_unit(y, x[0], x[1 + i]) for i, y in enumerate(series)])

    point = rng.uniform(-0.5, 0.5, 6)
    assert_gradient(model, loglik, point, backend, "kalman")
    use_short_chunks(monkeypatch)
    assert_gradient(model, loglik, point, backend, "kalman")


@pytest.mark.parametrize("backend", BACKENDS)
def test_gains_that_start_at_their_limit_have_derivatives_that_do_not(backend, monkeypatch):
    y, one = np.random.default_rng(0).normal(size=(120, 1)), np.ones((1, 1))
    with pm.Model() as model:
        start, step, noise = pt.sqrt(pm.Flat("variances", shape=3))
        ssm.StateSpace(
            "s",
            lambda: pm.Normal("x", 0, start),
            lambda x: pm.Normal("x", x, step),
            lambda x: pm.Normal("y", x, noise),
            data=y[:, 0],
        )

    def loglik(variances):
        start, step, noise = np.sqrt(variances)[:, None, None]
        laws = lambda _: [(0, one, step)], lambda _: (0, one, noise)
        return textbook(y, [0], start, one[:, :0], np.inf, *laws)

    calls, undo = [], reverse.undo_steady_row
    if backend == "numpy":
        monkeypatch.setattr(reverse, "undo_steady_row", lambda *xs: calls.append(1) or undo(*xs))
    # The filtered variance is (3 + 1) 12 / (3 + 1 + 12) = 3 at every row.
    assert_gradient(model, loglik, np.array([3.0, 1.0, 12.0]), backend, "kalman")
    assert backend == "numba" or len(calls) > 50


@pytest.mark.parametrize("point", [[0.6, 0.3, 1.5], [0.0, 0.0, 1.0]])
def test_an_arma_model_has_statsmodels_score(point):
    y = np.random.default_rng(0).normal(size=80)
    with pm.Model() as model:
        phi, theta, variance = pm.Flat("p", shape=3)
        T, L = phi * np.diag([1.0, 0]) + np.eye(2, k=1), pt.stack([1, theta]) * pt.sqrt(variance)
        # The stationary law, by two independent terms: the last error, and all that came before.
        before = pt.sqrt(variance / (1 - phi**2)) * (phi + theta) * np.array([1.0, 0])
        ssm.StateSpace(
            "s",
            lambda: {"x": L * pm.Normal.dist() + before * pm.Normal.dist()},
            lambda x: {"x": T @ x + L * pm.Normal.dist()},
            lambda x: pm.DiracDelta("y", x[0]),
            data=y,
        )
    peer = SARIMAX(y, order=(1, 0, 1), tolerance=0)
    _, (found,) = Gradient(Likelihood(model, backend="numba"))(np.array([point]))
    np.testing.assert_allclose(found, peer.score(point), rtol=1e-7)
