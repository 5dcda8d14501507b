"""Models that differ only in their rows share all that is compiled, and get their own results."""

import gc
import pickle
import weakref
from collections import Counter

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from oracles import QUIET, ar_data, kalman
from scipy import stats

import ssm_gpo as ssm
from ssm_gpo.compiler import model as compiler
from ssm_gpo.compiler import numpy_code, scheme
from ssm_gpo.compiler.lowering import audit, walk
from ssm_gpo.compiler.native import stages
from ssm_gpo.compiler.structure import affine, finite
from ssm_gpo.filters import tables
from ssm_gpo.likelihood.function import Likelihood

FILTERS = [
    "kalman",
    "forward",
    "rao-blackwell",
    "guided",
    "laplace",
    "sqmc",
    "bootstrap",
    "no noise",
]
PARAMS = {"s": 0.4}
WORK = {
    "translating": (walk.Lowering, "_translate"),
    "auditing": (audit, "_mismatches"),
    "proving linearity": (affine, "_prove"),
    "listing states": (finite._Search, "extend"),
    "stages": (scheme, "_stage"),
    "tables": (tables.Tables, "__init__"),
    "machine code": (stages, "write_stages"),
    "NumPy code": (numpy_code.NumpyFunction, "__init__"),
}


@pytest.fixture
def work(monkeypatch):
    """Counts each kind of work that compiling does."""
    counts = Counter()

    def counted(name, function):
        return lambda *args, **kwargs: counts.update([name]) or function(*args, **kwargs)

    for name, (owner, attribute) in WORK.items():
        monkeypatch.setattr(owner, attribute, counted(name, getattr(owner, attribute)))
    return counts


def build(kind, data, **options):
    with pm.Model() as model:
        s = pm.Uniform("s")
        initial, transition = {
            "forward": (lambda: pm.Bernoulli("x", 0.5), lambda x: pm.Bernoulli("x", 0.2 + s * x)),
            "no noise": (lambda: {"x": 1.0}, lambda x, dt: {"x": x - s * x * dt}),
        }.get(kind, (lambda: pm.Normal("x"), lambda x, dt: pm.Normal("x", x, s * dt**0.5)))
        ssm.StateSpace(
            "walk",
            initial,
            transition,
            lambda x, t: pm.Normal("y", x + t / 10),
            data=data,
            **options,
        )
    return model


def rows(times, seed, sites=None):
    table = pd.DataFrame({"y": ar_data(len(times), seed)}, pd.Index(times, float, name="time") + 1)
    return table if sites is None else table.assign(site=list(sites))


def results(model, kind, backend):
    options = {"model": model, "backend": backend, "n_particles": 300, "random_seed": 1}
    options["filter_type"] = "auto" if kind == "no noise" else kind
    value = ssm.loglik(PARAMS, **options)
    options |= {"draws": 20, "progressbar": False}
    calls = ssm.filter_states, ssm.smooth_states, lambda *p, **o: ssm.forecast(*p, periods=2, **o)
    return value, [call(PARAMS, **options) for call in calls]


def assert_same(found, expected):
    assert found[0] == pytest.approx(expected[0], rel=1e-12)
    for ours, theirs in zip(found[1], expected[1], strict=True):
        xr.testing.assert_allclose(ours, theirs, rtol=1e-9)


@pytest.mark.parametrize(("by", "backend"), [(None, "numpy"), ("site", "numba")])
@pytest.mark.parametrize("kind", FILTERS)
def test_nothing_is_compiled_again(kind, by, backend, work):
    old = rows([0, 1, 2, 0, 1], 0, "aaabb") if by else rows(range(5), 0)
    new = rows([0, 1, 2, 3, 0, 1, 0, 1], 1, "bbbbccdd") if by else rows(range(8), 1)
    first = build(kind, old, by=by)
    before = results(first, kind, backend)
    assert work["translating"] and work["auditing"]
    work.clear()
    found = results(ssm.with_data(new, model=first), kind, backend)
    assert not work
    assert_same(results(first, kind, backend), before)
    assert_same(found, results(build(kind, new, by=by), kind, backend))


@pytest.mark.parametrize("backend", ["numpy", "numba"])
@pytest.mark.parametrize("filter_type", ["kalman", "bootstrap"])
def test_nor_is_a_new_table_of_covariates_until_it_outgrows_its_room(filter_type, backend, work):
    def table(n_knots):
        return pd.DataFrame({"u": np.cos(np.arange(n_knots) * n_knots)}, np.linspace(0, 9, n_knots))

    def check(model, covariates):
        options = {"filter_type": filter_type, "backend": backend, "n_particles": 16}
        means = np.interp(y.index, covariates.index, covariates["u"])
        right = stats.norm.logpdf(y, means).sum()
        assert ssm.loglik({}, model=model, **options) == pytest.approx(right)

    y, still = pd.Series([0.5, -1, 2], [1, 2, 3]), (lambda: {"x": 0.0}, lambda x: {"x": x})
    with pm.Model() as first:
        ssm.StateSpace("m", *still, lambda x, u: pm.Normal("y", x + u), data=y, covariates=table(5))
    check(first, table(5))
    for n_knots, is_compiled in ((4, False), (60, False), (500, True)):
        work.clear()
        check(ssm.with_data(None, covariates=table(n_knots), model=first), table(n_knots))
        assert bool(work) == is_compiled
    check(first, table(5))


NEW_KINDS = {
    "gap": rows(range(6), 1).mask(lambda table: table == table.iloc[3]),
    "uneven": rows([0, 1, 1.5, 2.25, 3], 1),
    "shorter": rows(np.arange(-0.5, 2, 0.5), 1),
    "sub-steps": rows([0, 1, 4, 5, 7], 1),
    "no step": rows([-1, 0, 1, 2], 1),
}


@pytest.mark.parametrize("kind", FILTERS)
def test_a_new_kind_of_row_is_compiled_once(kind, work):
    options = {"t0": 0, "dt": 1}
    first = build(kind, rows(range(5), 0), **options)
    call = {
        "filter_type": "auto" if kind == "no noise" else kind,
        "n_particles": 200,
        "random_seed": 1,
    }
    before = ssm.loglik(PARAMS, model=first, **call)
    for name, table in NEW_KINDS.items():
        expected = ssm.loglik(PARAMS, model=build(kind, table, **options), **call)
        for is_first in (True, False):
            work.clear()
            found = ssm.loglik(PARAMS, model=ssm.with_data(table, model=first), **call)
            assert found == pytest.approx(expected, rel=1e-12), name
            assert is_first or not work, name
            assert name == "gap" or not work["translating"], name
    assert ssm.loglik(PARAMS, model=first, **call) == before


@pytest.mark.parametrize("filter_type", ["kalman", "guided"])
def test_all_new_kinds_at_once_on_the_kernel(filter_type):
    first, table = build("kalman", rows(range(5), 0), t0=0, dt=1), rows([-1, 0, 2.5, 3, 7], 1)
    options = {"filter_type": filter_type, "backend": "numba", "n_particles": 20_000}
    ssm.loglik(PARAMS, model=first, **options)
    table.iloc[2] = np.nan
    found = ssm.loglik(PARAMS, model=ssm.with_data(table, model=first), random_seed=1, **options)
    times = table.index.to_numpy()
    Q, d = 0.4**2 * np.diff(times, prepend=0)[:, None, None], times[:, None] / 10
    expected = kalman(table, A=1, Q=Q, H=1, R=1, m0=0, P0=1, d=d).llf
    # Five rows, each with a relative variance of the weights below 1.
    tolerance = 1e-10 if filter_type == "kalman" else 4.5 * np.sqrt(5 / 20_000)
    assert found == pytest.approx(expected, abs=tolerance)


def test_plain_rows_use_what_was_compiled_for_gaps_and_a_worker_does_too(work):
    first = build("kalman", NEW_KINDS["uneven"].mask(lambda table: table == table.iloc[2]))
    Likelihood(first, filter_type="bootstrap")
    work.clear()
    here = Likelihood(ssm.with_data(rows(range(30), 1), model=first), filter_type="bootstrap")
    assert not work
    there = pickle.loads(pickle.dumps(here))
    assert there.compiled.programs[0].row_kinds == here.compiled.programs[0].row_kinds
    assert there.runs([PARAMS], 50, [1])[0][0].loglik == here.runs([PARAMS], 50, [1])[0][0].loglik


def test_nothing_piles_up_and_the_first_model_may_go(work):
    model, programs, sizes = build("kalman", rows(range(5), 0)), [], []
    for length in range(5, 9):
        ssm.filter_states(PARAMS, model=model, **QUIET)
        (program,) = compiler.compile_model(model).programs
        programs.append(weakref.ref(program))
        sizes.append((len(program.built), work.total()))
        model = ssm.with_data(rows(range(length + 1), 0), model=model)
        del program
        gc.collect()
    assert len(set(sizes)) == 1
    # The filters were built from the first program, and keep it.
    assert not any(program() for program in programs[1:])
    origin = weakref.ref(compiler.compile_model(model)._origin)
    del model
    # The model goes first, then its functions, and then what was kept for those.
    for _ in range(3):
        gc.collect()
    assert origin() is None
