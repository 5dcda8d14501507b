"""Every filter and backend against statsmodels' Kalman filter."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import AR_PARAMS, BACKENDS, ar_data, ar_exact, ar_model, assert_unbiased, kalman
from scipy import stats

import ssm_gpo as ssm

FILTERS = ["bootstrap", "guided", "sqmc", "kalman"]
everywhere = pytest.mark.parametrize(
    "options",
    [{"filter_type": f, "backend": b} for f in FILTERS for b in BACKENDS],
    ids=lambda o: "-".join(o.values()),
)
NAN = np.nan


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    "options",
    [
        *(
            {"resampling": name, "ess_threshold": 1.0}
            for name in ("systematic", "stratified", "multinomial", "residual")
        ),
        {"ess_threshold": 0.5},
        {"ess_threshold": 0.0},
        {"filter_type": "sqmc"},
        {"filter_type": "guided"},
    ],
    ids=str,
)
def test_unbiased_with_very_few_particles(options, backend):
    """With five particles the bias of a faulty scheme is many times the test's error."""
    y, options = ar_data(5), {"filter_type": "bootstrap", "backend": backend, **options}
    assert_unbiased(ar_model(y), AR_PARAMS, ar_exact(y).llf, runs=500, n_particles=5, **options)


@everywhere
@pytest.mark.parametrize(
    "y", [[NAN, NAN, 1, 2], [1, NAN, 2, NAN, NAN]], ids=["leading", "trailing"]
)
def test_gaps(y, options):
    assert_unbiased(ar_model(y), AR_PARAMS, ar_exact(y).llf, **options)


@everywhere
@pytest.mark.parametrize("joint", [False, True])
def test_partly_missing_rows(joint, options):
    y = np.array([[1, NAN], [NAN, 2], [NAN, NAN], [0.5, -1]])
    A, Q = np.array([[0.8, 0.3], [-0.2, 0.5]]), np.array([[1, 0.4], [0.4, 0.7]])
    R = np.array([[1.0, 0.7 * joint], [0.7 * joint, 2.0]])
    with pm.Model() as model:
        ssm.StateSpace(
            "s",
            lambda: pm.Normal("x", 0, 1, shape=2),
            lambda x: pm.MvNormal("x", A @ x, Q),
            lambda x: pm.MvNormal("y", x, R) if joint else pm.Normal("y", x, np.sqrt(np.diag(R))),
            data={"y": y},
        )
    exact = kalman(y, A=A, Q=Q, H=np.eye(2), R=R, m0=[0, 0], P0=np.eye(2)).llf
    assert_unbiased(model, {}, exact, **options)


@pytest.mark.parametrize("backend", BACKENDS)
def test_partly_missing_student_t(backend):
    scale, y = (
        np.array([[1, 0.5, 0.2], [0.5, 2, 0.1], [0.2, 0.1, 3]]),
        np.array([[1, NAN, 2], [NAN] * 3]),
    )
    with pm.Model():
        observation = lambda x: pm.MvStudentT("y", nu=4, mu=x * np.ones(3), scale=scale)  # noqa: E731
        ssm.StateSpace("s", lambda: {"x": 0.5}, lambda x: {"x": x}, observation, data={"y": y})
        value = ssm.loglik({}, backend=backend)
    assert value == pytest.approx(
        stats.multivariate_t([0.5, 0.5], scale[::2, ::2], 4).logpdf([1, 2])
    )


@everywhere
@pytest.mark.parametrize("t0", [-0.5, 1.0])
def test_irregular_times_sub_steps_and_an_accumulator(t0, options):
    times, y = np.array([1.0, 1.4, 3.0, 4.0, 4.1]), np.array([0.3, -0.2, NAN, 1.5, 0.2])
    with pm.Model() as model:

        def transition(x, total, t, dt):
            moved = pm.Normal("x", (1 - 0.3 * dt) * x + 0.1 * t * dt, pm.math.sqrt(dt))
            return {"total": total + moved * dt}

        ssm.StateSpace(
            "s",
            lambda: {"x": pm.Normal("x", 1, 1), "total": 0},
            transition,
            lambda total: pm.Normal("y", total, 0.7),
            data=pd.Series(y, times),
            t0=t0,
            dt=0.5,
            accumulators=["total"],
        )
    steps = []
    for start, end in zip([t0, *times], times, strict=False):
        count = int(np.ceil((end - start) / 0.5))
        A, Q, c, h = (
            np.diag([1.0, 0.0]),
            np.zeros((2, 2)),
            np.zeros(2),
            (end - start) / max(count, 1),
        )
        for i in range(1, count + 1):
            F, g = np.array([[1 - 0.3 * h, 0], [h * (1 - 0.3 * h), 1]]), np.array([1, h])
            A, Q, c = F @ A, F @ Q @ F.T + h * np.outer(g, g), F @ c + 0.1 * (start + i * h) * h * g
        steps.append((A, Q, c))
    A, Q, c = map(np.array, zip(*steps, strict=True))
    exact = kalman(y, A=A, Q=Q, c=c, H=[0, 1], R=0.49, m0=[1, 0], P0=np.diag([1, 0])).llf
    assert_unbiased(model, {}, exact, **options)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("noise", [False, True])
def test_a_proposal_of_the_users(noise, backend):
    y = np.array([0.5, 1.5, NAN, -1.0, 0.3, 2.0])
    with pm.Model() as model:

        def transition(x):
            return {"x": 0.7 * x + pm.Normal("shock") if noise else pm.Normal("x", 0.7 * x)}

        def proposal(x, y):
            pm.StudentT("shock" if noise else "x", nu=5, mu=y - 0.7 * x * int(noise), sigma=0.06)

        functions = (lambda: pm.Normal("x"), transition, lambda x: pm.Normal("y", x, 0.05))
        ssm.StateSpace("s", *functions, data={"y": y}, proposal=proposal)
    exact = kalman(y, A=0.7, Q=1, H=1, R=0.05**2, m0=0, P0=1).llf
    # The bootstrap filter's error is ten times this limit.
    assert_unbiased(model, {}, exact, filter_type="guided", backend=backend, max_error=0.02)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_million_rows(backend):
    rows = 1_000_000 if backend == "numba" else 20_000
    y = np.random.default_rng(0).normal(size=rows)
    value = ssm.loglik({"phi": 0.0, "sigma": 1.0}, model=ar_model(y), backend=backend)
    assert value == pytest.approx(stats.norm.logpdf(y, 0, np.sqrt(2)).sum(), rel=1e-10)


@settings(max_examples=12)
@given(st.integers(0, 2**31), st.integers(1, 3), st.integers(1, 3), st.booleans(), st.booleans())
def test_random_linear_models(seed, k, m, has_gaps, has_lag):
    rng, rows = np.random.default_rng(seed), 6
    A, H = rng.uniform(-0.6, 0.6, (k, k)), rng.normal(size=(m, k)) / 2
    q, r, beta = rng.uniform(0.4, 1, k), rng.uniform(0.8, 1.5, m), rng.normal(size=k) / 2
    q[1:] *= not has_lag
    u, y = rng.normal(size=rows), rng.normal(size=(rows, m))
    y[1:][rng.random((rows - 1, m)) < 0.3 * has_gaps] = NAN
    with pm.Model() as model:
        matrix = pm.Normal("A", shape=(k, k))
        ssm.StateSpace(
            "s",
            lambda: pm.Normal("x", shape=k),
            lambda x, u: {"x": matrix @ x + beta * u + q * pm.Normal("noise", shape=k)},
            lambda x, u: pm.Normal("y", pt.dot(H * (1 + u / 4), x), r),
            data={"y": y, "u": u},
        )
    H_by_row = H * (1 + u / 4)[:, None, None]
    exact = kalman(
        y,
        A=A,
        Q=np.diag(q**2),
        H=H_by_row,
        R=np.diag(r**2),
        m0=np.zeros(k),
        P0=np.eye(k),
        c=np.outer(u, beta),
    ).llf
    for filter_type in FILTERS:
        for backend in BACKENDS:
            assert_unbiased(model, {"A": A}, exact, filter_type=filter_type, backend=backend)
