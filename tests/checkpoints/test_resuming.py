import os
import signal
import subprocess
import sys
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from fitting.fitted_models import fit, series, standard_model

import ssm_gpo as ssm
from ssm_gpo._compat import trace_groups

OPTIONS = {"filter_type": "bootstrap"}


class Counting(Executor):
    """Runs tasks at once, and calls `stop` instead of the one numbered `limit`."""

    def __init__(self, limit=None, stop=None):
        self.count, self.limit, self.stop = 0, limit, stop

    def submit(self, function, *arguments):
        self.count += 1
        if self.count == self.limit:
            self.stop()
        future = Future()
        future.set_result(function(*arguments))
        return future


def interrupt():
    signal.raise_signal(signal.SIGINT)


def fit_until_killed(path):
    killer = Counting(150, lambda: os.kill(os.getpid(), signal.SIGKILL))
    fit(standard_model(), checkpoint=path, executor=killer, **OPTIONS)


def assert_same(first, second):
    others = trace_groups(second)
    for name, group in trace_groups(first).items():
        xr.testing.assert_equal(group, others[name])


def test_an_executor_does_not_change_the_result(model, particle_fit):
    with ThreadPoolExecutor(3) as pool:
        assert_same(particle_fit, fit(model, executor=pool, **OPTIONS))


def test_ctrl_c_returns_the_fit_so_far_and_it_resumes(model, particle_fit, tmp_path):
    options = OPTIONS | {"checkpoint": tmp_path / "fit.npz"}
    with pytest.warns(ssm.SSMWarning, match="interrupted after"):
        partial = fit(model, executor=Counting(100, interrupt), **options)
    outcome, seen = partial["optimizer_result"], partial["evaluations"]["loglik"].values
    assert outcome["interrupted"] and not outcome["success"] and 60 < len(seen) < 100
    assert outcome["loglik"] > seen[0] and np.isnan(partial["std_error"]["mu"])
    counting = Counting()
    assert_same(particle_fit, fit(model, executor=counting, **options))
    assert counting.count < particle_fit["optimizer_result"]["nfev"] - 50


@pytest.mark.parametrize("method", ["gpo-paper", "spsa"])
def test_ctrl_c_in_the_papers_methods(model, method):
    with pytest.warns(ssm.SSMWarning, match="interrupted after 1[01] "):
        idata = fit(model, method=method, executor=Counting(12, interrupt))
    assert np.isfinite(idata["mle"]["mu"])


def test_ctrl_c_before_any_value_is_not_swallowed(model):
    with pytest.raises(KeyboardInterrupt):
        fit(model, executor=Counting(1, interrupt), **OPTIONS)


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs POSIX signals")
def test_a_killed_fit_resumes_to_the_same_result(model, particle_fit, tmp_path):
    path = tmp_path / "fit.npz"
    code = f"from checkpoints import test_resuming; test_resuming.fit_until_killed({str(path)!r})"
    child = subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[1], check=False)
    assert child.returncode == -signal.SIGKILL
    counting = Counting()
    assert_same(particle_fit, fit(model, checkpoint=path, executor=counting, **OPTIONS))
    assert counting.count < particle_fit["optimizer_result"]["nfev"]


def test_the_checkpoint_of_another_job_is_refused_and_kept(model, tmp_path):
    path = tmp_path / "fit.npz"
    first = fit(model, checkpoint=path, random_seed=5)
    assert_same(first, fit(model, checkpoint=path, random_seed=None))
    stored = path.read_bytes()
    for other, options, message in [
        (standard_model(data=series(2)), {}, "other data"),
        (standard_model(scale=2.0), {}, "another model"),
        (model, {"use_prior": True}, "use_prior was False"),
        (model, {"bounds": {"phi": (0, 1)}}, "bounds was"),
        (model, {"initvals": {"phi": 0.5}}, "initvals was"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit(other, checkpoint=path, random_seed=None, **options)
    assert path.read_bytes() == stored
