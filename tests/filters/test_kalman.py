"""The Kalman core: many columns, shared errors, the steady state, and mixtures of its laws."""

import tracemalloc

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from oracles import BACKENDS, QUIET, kalman, one_series
from scipy import linalg, optimize, stats

import ssm_gpo as ssm
from ssm_gpo.filters.kalman import loop
from ssm_gpo.states.mixture import mixture_quantiles


def linear_model(y, A, q, H, sd):
    return one_series(
        lambda: pm.Normal("x", shape=len(A)),
        lambda x: pm.Normal("x", np.asarray(A, float) @ x, q),
        lambda x: pm.Normal("y", np.asarray(H, float) @ x, sd),
        {"y": y},
    )


def linear_exact(y, A, q, H, sd):
    k, Q, R = len(A), np.diag(np.square(q)), np.diag(np.square(sd))
    return kalman(y, A=A, Q=Q, H=H, R=R, m0=np.zeros(k), P0=np.eye(k))


@pytest.mark.parametrize("backend", BACKENDS)
def test_own_and_shared_errors_in_one_row(backend):
    rng = np.random.default_rng(0)
    y, pair, R = rng.normal(size=(60, 6)), np.array([1.0, -0.5]), np.array([[1, 0.6], [0.6, 2]])
    y[4, :5], y[7, 1], y[30, 3], y[31, 4] = np.nan, np.nan, np.nan, np.nan

    def observation(x):
        pm.Normal("own", x * np.arange(1.0, 3), np.array([0.5, 2]))
        pm.MvNormal("pair", x * pair, R)
        # The first error reaches both of these.
        pm.Normal("second", 0.5 * pm.Normal("first", x, 1), 0.3)

    data = {"own": y[:, :2], "pair": y[:, 2:4], "second": y[:, 4], "first": y[:, 5]}
    model = one_series(lambda: pm.Normal("x"), lambda x: pm.Normal("x", 0.7 * x), observation, data)
    errors = np.zeros((6, 6))
    errors[:2, :2], errors[2:4, 2:4] = np.diag([0.25, 4]), R
    errors[4:, 4:] = [[0.34, 0.5], [0.5, 1]]
    H = np.array([[1, 2, *pair, 0.5, 1]]).T
    exact = kalman(y, A=0.7, Q=1, H=H, R=errors, m0=0, P0=1)
    assert ssm.loglik({}, model=model, backend=backend) == pytest.approx(exact.llf, rel=1e-12)
    smoothed = ssm.smooth_states({}, model=model, backend=backend, summaries=True, **QUIET)
    np.testing.assert_allclose(smoothed["x_mean"], exact.smoothed_state[0], atol=1e-12)
    np.testing.assert_allclose(smoothed["x_sd"] ** 2, exact.smoothed_state_cov[0, 0], atol=1e-12)


def test_nothing_grows_with_the_square_of_the_columns():
    rng, n = np.random.default_rng(0), 3000
    y, H, sd = rng.normal(size=(2, n)), rng.normal(size=(n, 1)), rng.uniform(0.5, 2, n)
    model = linear_model(y, [[0.0]], [1.0], H, sd)
    ssm.loglik({}, model=linear_model(y[:, :1], [[0.0]], [1.0], H[:1], sd[:1]), backend="numba")
    tracemalloc.start()
    value = ssm.loglik({}, model=model, backend="numba")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n**2 / 10
    # Each row is normal with the covariance diag(sd^2) + H H', by Sherman and Morrison.
    z, h = y / sd, H[:, 0] / sd
    exact = stats.norm.logpdf(y, 0, sd).sum() - np.log1p(h @ h)
    assert value == pytest.approx(exact + np.square(z @ h).sum() / (1 + h @ h) / 2, rel=1e-12)


SHIFT = np.eye(6, k=1)
STEADY_OR_NOT = {
    "quick": ([[0.5, 0.2], [0, 0.3]], [1, 1], [[1, 0], [1, 1]], [1, 0.5], True),
    # The gains converge too slowly to settle.
    "slow": ([[1.0]], [1e-4], [[1]], [1], False),
    # The second state's variance grows for ever, and no row sees it.
    "unseen": (np.eye(2), [1, 1], [[1, 0]], [1], True),
    # The gains are the same for five rows, until the noise has come down the chain.
    "delayed": (SHIFT, [0, 0, 0, 0, 0, 3], np.eye(1, 6), [1], True),
}


@pytest.mark.parametrize("case", STEADY_OR_NOT)
def test_the_steady_state_changes_no_value(case, monkeypatch):
    *matrices, settles = STEADY_OR_NOT[case]
    y = np.random.default_rng(0).normal(size=(200, len(matrices[2])))
    y[[90, 150], 0] = np.nan
    model, exact = linear_model(y, *matrices), linear_exact(y, *matrices).llf
    assert ssm.loglik({}, model=model, backend="numba") == pytest.approx(exact, rel=1e-13)
    calls, step = [], loop.steady_step
    monkeypatch.setattr(loop, "steady_step", lambda *xs: calls.append(1) or step(*xs))
    assert ssm.loglik({}, model=model, backend="numpy") == pytest.approx(exact, rel=1e-13)
    assert bool(calls) == settles


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_design_that_changes_late_is_not_taken_for_steady(backend):
    y, u = np.random.default_rng(0).normal(size=100), np.where(np.arange(100) < 80, 1.0, 3.0)
    model = one_series(
        lambda: pm.Normal("x"),
        lambda x: pm.Normal("x", 0.2 * x),
        lambda x, u: pm.Normal("y", u * x),
        {"y": y, "u": u},
    )
    exact = kalman(y, A=0.2, Q=1, H=u[:, None, None], R=1, m0=0, P0=1).llf
    assert ssm.loglik({}, model=model, backend=backend) == pytest.approx(exact, rel=1e-13)


@pytest.mark.parametrize("backend", BACKENDS)
def test_smoothed_paths_have_the_covariance_between_rows(backend):
    y, n = np.random.default_rng(0).normal(size=(12, 1)), 20_000
    matrices = [[0.9, 0.5], [0, 0.6]], [0.3, 1], [[1, 0]], [1]
    exact, model = linear_exact(y, *matrices), linear_model(y, *matrices)
    paths = ssm.smooth_states({}, model=model, draws=n, backend=backend, **QUIET)["x"].values[0]
    errors = paths - exact.smoothed_state.T
    found = np.einsum("nti,ntj->ijt", errors[:, 1:], errors[:, :-1]) / n
    # A product of two normals has a deviation below 1.5 times the larger variance.
    tolerance = 4.5 * 1.5 * exact.smoothed_state_cov.max() / np.sqrt(n)
    np.testing.assert_allclose(found, exact.smoothed_state_autocov[..., :-1], atol=tolerance)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_flat_state_that_no_row_sees_leaves_the_others_alone(backend):
    y = np.random.default_rng(0).normal(size=8)
    model = one_series(
        lambda: {"x": pm.Normal("x"), "lost": pm.Flat("lost")},
        lambda x, lost: {"x": pm.Normal("x", x), "lost": lost},
        lambda x: pm.Normal("y", x),
        y,
    )
    with pytest.warns(ssm.SSMWarning, match="flat start"):
        smoothed = ssm.smooth_states({}, model=model, backend=backend, summaries=True, **QUIET)
    exact = kalman(y, A=1, Q=1, H=1, R=1, m0=0, P0=1)
    np.testing.assert_allclose(smoothed["x_mean"], exact.smoothed_state[0])
    assert smoothed["lost"].isnull().all()
    assert smoothed["x"].notnull().all()


@pytest.mark.parametrize("distance", [0.01, 1, 30, 1e6])
def test_quantiles_of_a_mixture(distance):
    rng, levels = np.random.default_rng(0), np.array([1e-4, 0.3, 0.5, 0.975])
    means, sds = rng.normal(5, distance, (7, 20)), rng.lognormal(0, 1.5, (7, 20))
    found = mixture_quantiles(means, sds, levels)

    def excess(x, column, level):
        return stats.norm.cdf(x, means[:, column], sds[:, column]).mean() - level

    for (i, column), value in np.ndenumerate(found[:, :5]):
        exact = optimize.brentq(excess, -1e8, 1e8, (column, levels[i]), maxiter=500)
        assert value == pytest.approx(exact, abs=1e-7)


def test_quantiles_of_members_with_no_spread():
    means, sds = np.array([[1.0, 0, np.nan], [2, 0, 1], [4, 0, 1]]), np.zeros((3, 3))
    found = mixture_quantiles(means, sds, np.array([0.1, 0.5, 0.9]))
    np.testing.assert_allclose(found, [[1, 0, np.nan], [2, 0, np.nan], [4, 0, np.nan]])


@pytest.mark.parametrize("size", [1, 4, 11])
def test_a_stationary_start_against_scipy(size):
    rng = np.random.default_rng(size)
    A, root = rng.normal(size=(2, size, size))
    A *= 0.999 / np.abs(np.linalg.eigvals(A)).max()
    y = rng.normal(size=(1, size))
    with pm.Model():
        covariance = pt.linalg.solve_discrete_lyapunov(pm.Flat("A", shape=A.shape), root @ root.T)
        ssm.StateSpace(
            "m",
            lambda: pm.MvNormal("x", np.zeros(size), covariance),
            lambda x: {"x": x},
            lambda x: pm.Normal("y", x),
            data={"y": y},
        )
        found = ssm.loglik({"A": A})
    right = linalg.solve_discrete_lyapunov(A, root @ root.T, method="bilinear") + np.eye(size)
    assert found == pytest.approx(stats.multivariate_normal.logpdf(y, cov=right))
