"""Work on other processes gives the result of work here."""

import importlib
import multiprocessing
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import Executor, ProcessPoolExecutor

import distributed
import pymc as pm
import pytest
import xarray as xr
from oracles import AR_PARAMS, QUIET, ar_data, ar_functions

import ssm_gpo as ssm
from ssm_gpo.mcmc.pmmh import chains as pmmh
from ssm_gpo.runtime.workers import as_executor, run_tasks

pytestmark = pytest.mark.filterwarnings(
    "ignore:(R-hat|The effective sample size):ssm_gpo.SSMWarning"
)
FILTER = {"filter_type": "guided", "backend": "numba"}


def panel():
    with pm.Model() as model:
        functions = ar_functions()
        for i, rows in enumerate((20, 50)):
            ssm.StateSpace(f"site {i}", *functions, data=ar_data(rows, i))
    return model


class Saboteur(Executor):
    """Passes tasks on to an executor, and kills one of its workers part-way."""

    def __init__(self, executor, victim, after):
        self.executor, self.victim, self.remaining = executor, victim, after

    def submit(self, *task):
        future = self.executor.submit(*task)
        self.remaining -= 1
        if self.remaining == 0:
            os.kill(self.victim, signal.SIGKILL)
        return future


def assert_same(one, other, group):
    xr.testing.assert_equal(*(xr.Dataset(dict(trace[group].data_vars)) for trace in (one, other)))


@pytest.fixture
def client():
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": None,
        # With no dashboard it still serves on one fixed port, which parallel tests would share.
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
        "silence_logs": 50,
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


on_a_cluster = pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)


@on_a_cluster
def test_a_dask_client_that_is_restarted_part_way_costs_no_result(client):
    here = os.getpid()

    def slow_on_a_worker(seconds):
        time.sleep(0 if os.getpid() == here else seconds)
        return seconds

    results = run_tasks(slow_on_a_worker, [(0,), (60,)], executor=as_executor(client))
    first = next(results)
    client.restart(wait_for_workers=False)
    with pytest.warns(ssm.SSMWarning, match="restarted"):
        assert [first, *results] == [0, 60]


@on_a_cluster
@pytest.mark.slow
def test_a_dask_cluster_with_a_worker_killed_part_way(client):
    with panel():
        assert ssm.loglik(AR_PARAMS, random_seed=1, executor=client, **FILTER) == ssm.loglik(
            AR_PARAMS, random_seed=1, **FILTER
        )
        saboteur = Saboteur(client.get_executor(), min(client.run(os.getpid).values()), after=40)
        fitted = ssm.fit(executor=saboteur, **FILTER, **QUIET)
        assert saboteur.remaining < 0
        assert_same(fitted, ssm.fit(**FILTER, **QUIET), "evaluations")

        options = {"start": fitted, "draws": 60, "tune": 40, "chains": 2, **FILTER, **QUIET}
        assert_same(ssm.sample(executor=client, **options), ssm.sample(**options), "posterior")
        for function, extra in (
            (ssm.profile, {"var_names": "sigma"}),
            (ssm.bootstrap, {"draws": 3}),
        ):
            xr.testing.assert_equal(
                function(fitted, executor=client, **extra, **QUIET),
                function(fitted, **extra, **QUIET),
            )


@on_a_cluster
@pytest.mark.slow
def test_a_module_that_dask_workers_lack_is_named_and_costs_no_result(
    client, tmp_path, monkeypatch
):
    source = tmp_path / "my_own_steps.py"
    source.write_text("def step(x, rng, size):\n    return rng.normal(x, 1, size)\n")
    monkeypatch.syspath_prepend(tmp_path)
    step = importlib.import_module(source.stem).step
    with pm.Model():
        a = pm.Normal("a")
        ssm.StateSpace(
            "s",
            lambda: {"x": 0.5},
            lambda x: pm.CustomDist("x", a * x, random=step),
            lambda x: pm.Normal("y", x),
            data=[1.0, 2.0],
        )
        here = ssm.loglik({"a": 0.5}, random_seed=1)
        with pytest.warns(ssm.SSMWarning, match="my_own_steps.*upload_file"):
            assert ssm.loglik({"a": 0.5}, random_seed=1, executor=client) == here
        client.upload_file(str(source))
        assert ssm.loglik({"a": 0.5}, random_seed=1, executor=client) == here

    class FailsToLoad:
        def __reduce__(self):
            return int, ("not a number",)

    with pytest.raises(ValueError, match="not a number"):
        list(run_tasks(id, [(FailsToLoad(),)], executor=client.get_executor(pure=False)))


SCRIPT = """
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
import pymc as pm
import ssm_gpo as ssm
from ssm_gpo.likelihood import function as likelihood

def compiled_models():
    return len(likelihood._RESTORED)

if __name__ == "__main__":
    def step(x, rng, size):
        return rng.normal(x, 1, size)

    with pm.Model(), ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        a = pm.Normal("a")
        transition = lambda x: pm.CustomDist("x", a * x, random=step)
        # Its logp is not the one that PyMC would derive from its dist.
        observation = lambda x: pm.CustomDist(
            "y", x, dist=lambda x, size: pm.Normal.dist(x, size=size), logp=lambda y, x: -abs(y - x)
        )
        ssm.StateSpace("s", lambda: {"x": 0.5}, transition, observation, data=[1, 2])
        for seed in range(3):
            remote = ssm.loglik({"a": 0.5}, random_seed=seed, executor=pool)
            print(remote == ssm.loglik({"a": 0.5}, random_seed=seed))
        print(pool.submit(compiled_models).result())
"""


def test_a_model_from_main_reaches_a_spawned_worker_and_compiles_once(tmp_path):
    (tmp_path / "analysis.py").write_text(SCRIPT)
    result = subprocess.run(
        [sys.executable, tmp_path / "analysis.py"], capture_output=True, text=True
    )
    assert result.stdout.split() == ["True", "True", "True", "1"], result.stderr


def test_a_broken_pool_costs_no_result():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        saboteur = Saboteur(pool, pool.submit(os.getpid).result(), after=1)
        with pytest.warns(ssm.SSMWarning, match="lost its workers"):
            results = list(run_tasks(pow, [(3, i) for i in range(200)], executor=saboteur))
    assert results == [3**i for i in range(200)]


def test_long_numpy_chains_move_to_processes(monkeypatch):
    options = {
        "model": panel(),
        "start": AR_PARAMS,
        "draws": 20,
        "tune": 10,
        "chains": 2,
        "backend": "numpy",
        **QUIET,
    }
    alone, pools, make = ssm.sample(cores=1, **options), [], pmmh.loky.ProcessPoolExecutor
    monkeypatch.setattr(pmmh, "_WORTH_PROCESSES_SECONDS", 0)
    monkeypatch.setattr(pmmh.loky, "ProcessPoolExecutor", lambda n: pools.append(n) or make(n))
    assert_same(ssm.sample(cores=2, **options), alone, "posterior")
    assert pools == [2]
