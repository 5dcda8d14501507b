import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from oracles import QUIET, ar_data, ar_model

import ssm_gpo as ssm
from ssm_gpo.checkpoints.checkpoint import read_checkpoint
from ssm_gpo.mcmc.pmmh import chains as pmmh

pytestmark = pytest.mark.filterwarnings(
    "ignore:(R-hat|The effective sample size):ssm_gpo.SSMWarning"
)
OPTIONS = {
    "start": {"phi": 0.5, "sigma": 1.0},
    "tune": 100,
    "draws": 300,
    "chains": 2,
    "filter_type": "bootstrap",
    "backend": "numba",
    **QUIET,
}


def sample(model=None, **changes):
    return ssm.sample(model=model or ar_model(ar_data()), **OPTIONS | changes)


def draws(trace, group="posterior"):
    return trace[group]["phi"].values


@pytest.fixture(scope="module")
def unbroken():
    return draws(sample())


def interrupt_after(monkeypatch, iterations):
    advance = pmmh.advance

    def interrupted(likelihood, chain, *rest):
        if chain.iteration > iterations:
            raise KeyboardInterrupt
        return advance(likelihood, chain, *rest)

    monkeypatch.setattr(pmmh, "advance", interrupted)
    monkeypatch.setattr(pmmh, "_ROUND_SECONDS", 0.0)


@pytest.mark.parametrize("iterations", [20, 150])
def test_ctrl_c_returns_the_draws_so_far_and_the_checkpoint_resumes(
    unbroken, iterations, monkeypatch, tmp_path
):
    path = tmp_path / "chains.npz"
    with monkeypatch.context() as patch, pytest.warns(ssm.SSMWarning, match="interrupted after"):
        interrupt_after(patch, iterations)
        partial = sample(checkpoint=path)
    assert partial.attrs["interrupted"]
    np.testing.assert_array_equal(draws(partial), unbroken[:, : max(iterations + 1 - 100, 0)])
    if iterations < 100:
        assert draws(partial, "warmup_posterior").shape == (2, 21)
    partial.to_netcdf(tmp_path / "partial.nc")
    resumed = sample(checkpoint=path, random_seed=None)
    assert not resumed.attrs["interrupted"]
    np.testing.assert_array_equal(draws(resumed), unbroken)


@pytest.mark.slow
def test_resuming_after_kill_9(tmp_path):
    path, options = tmp_path / "chains.npz", OPTIONS | {"draws": 3000}
    script = (
        "import sys, ssm_gpo as ssm; from oracles import *;"
        f"ssm.sample(model=ar_model(ar_data()), checkpoint=sys.argv[1], **{options!r})"
    )
    with subprocess.Popen(
        [sys.executable, "-c", script, path], cwd=Path(__file__).parents[1]
    ) as process:
        while process.poll() is None and not (
            path.exists() and read_checkpoint(path)[1]["records"].shape[1] > 20
        ):
            time.sleep(0.01)
        process.kill()
    assert 20 < read_checkpoint(path)[1]["records"].shape[1] < 3100
    np.testing.assert_array_equal(
        draws(sample(checkpoint=path, draws=3000)), draws(sample(draws=3000))
    )


def other_model(prior=1.0, slope=1.0):
    with pm.Model() as model:
        phi, sigma = pm.Uniform("phi", -1, 1), pm.HalfNormal("sigma", prior)
        functions = (
            lambda: pm.Normal("x", 0, 1),
            lambda x: pm.Normal("x", phi * x, sigma),
            lambda x: pm.Normal("y", x, slope),
        )
        ssm.StateSpace("ar", *functions, data=ar_data())
    return model


def test_another_jobs_checkpoint_is_refused_and_left_alone(tmp_path):
    path = tmp_path / "chains.npz"
    sample(checkpoint=path)
    content = path.read_bytes()
    for changes, message in [
        ({"model": other_model(slope=1.001)}, "another model"),
        ({"model": other_model(prior=2)}, "other priors"),
        ({"model": ar_model(ar_data() + 1e-9)}, "other data"),
        ({"tune": 99}, r"other settings \(tune was 100"),
        ({"start": {"phi": 0.4, "sigma": 1.0}}, "start was"),
        ({"filter_type": "sqmc"}, "filter_type was 'bootstrap'"),
        ({"random_seed": 2}, "random_seed was 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            sample(checkpoint=path, **changes)
    with pytest.raises(ValueError, match=r"written for ssm\.sample"):
        ssm.fit(model=ar_model(ar_data()), checkpoint=path)
    assert path.read_bytes() == content
    for foreign in (content[:-50], b"my notes"):
        path.write_bytes(foreign)
        with pytest.raises(ValueError, match="not a checkpoint of ssm_gpo, or is damaged"):
            sample(checkpoint=path)
        assert path.read_bytes() == foreign


def test_a_full_disk_costs_no_result(unbroken, tmp_path, monkeypatch):
    def no_space(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", no_space)
    with pytest.warns(ssm.SSMWarning, match="could not be written.*No space"):
        np.testing.assert_array_equal(draws(sample(checkpoint=tmp_path / "chains.npz")), unbroken)
    assert not list(tmp_path.iterdir())
