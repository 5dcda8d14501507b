"""Pickles name our modules, and hold paths and a Python version. So none is kept as a sample: each
release is taken from the history, and makes them afresh."""

import contextlib
import io
import os
import pickle
import subprocess
import sys
import tarfile
from pathlib import Path

import arviz as az
import numpy as np
import pytest
import skopt
import xarray as xr
from formats import by_the_second_release as second
from formats.by_the_release import FIT, outbreak

import ssm_gpo as ssm

HERE = Path(__file__).parent


def store(folder, release, script):
    archive = subprocess.run(
        ["git", "archive", release, "ssm_gpo"], cwd=HERE.parents[1], capture_output=True
    )
    if archive.returncode:
        pytest.skip("this copy has no history")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    command = [sys.executable, HERE / script, folder]
    subprocess.run(command, env=os.environ | {"PYTHONPATH": str(folder)}, check=True)
    return folder


@pytest.mark.slow
def test_what_the_first_stored_still_works(tmp_path):
    folder = store(tmp_path, "5401a64", "by_the_release.py")
    stored = pickle.loads((folder / "stored.pkl").read_bytes())
    assert all(thing is getattr(ssm, name) for name, thing in stored["public"].items())
    assert "AIC" in repr(stored["table"])
    assert np.isfinite(stored["bound"]({"sigma_level": 1, "sigma_obs": 1}))

    point, model = {"seen": [0.7, 0.5], "rate": 1.5}, stored["model"]
    value = ssm.loglik(point, model=model, n_particles=50_000, random_seed=2)
    assert value == pytest.approx(stored["loglik"], abs=0.1)
    assert ssm.simulate(point, model=model, random_seed=1)["I"].dtype.kind == "i"
    assert ssm.forecast(point, scenario=[0, 1], model=model, progressbar=False).sizes["time"] == 2

    minimum = skopt.load(folder / "minimum.pkl")
    np.testing.assert_allclose(minimum.models[-1].predict([[0.3]]), stored["predicted"])
    assert abs(skopt.expected_minimum(minimum, random_state=1)[0][0]) < 0.2

    # Its job goes on in its own coordinates, in which `seen` had no transform.
    with pytest.warns(ssm.SSMWarning):
        resumed = ssm.fit(model=outbreak(), checkpoint=folder / "fit.npz", random_seed=1, **FIT)
    before = az.from_netcdf(folder / "fit.nc")["evaluations"]
    for name in ("seen", "loglik"):
        np.testing.assert_allclose(resumed["evaluations"][name], before[name])


@pytest.mark.slow
def test_what_the_second_stored_still_works(tmp_path, monkeypatch):
    folder = store(tmp_path, "0724ed2", "by_the_second_release.py")
    stored = pickle.loads((folder / "stored.pkl").read_bytes())
    for model in (stored["model"], second.ponds()):
        assert ssm.loglik(second.POINT, model=model) == pytest.approx(stored["loglik"])
        means = (x.mean(["chain", "draw"]) for x in (second.ahead(model), stored["ahead"]))
        xr.testing.assert_allclose(*means, atol=0.08)
    with pytest.raises(ValueError, match="Build the model again"):
        ssm.with_data(None, t0="2023-03-20", model=stored["model"])

    fit = az.from_netcdf(folder / "ponds.nc")
    best = float(fit["optimizer_result"]["loglik"])
    assert ssm.loglik(fit, model=second.ponds()) == pytest.approx(best)

    # Its jobs replay their runs, and make none again.
    monkeypatch.delattr("ssm_gpo.fitting.objective.Objective._run")
    for name, filter_type in (("ponds", "auto"), ("swings", "guided")):
        model, path = getattr(second, name)(), folder / f"{name}.npz"
        # A table of covariates is now an input of the graphs, so their hash differs.
        told = pytest.warns(ssm.SSMWarning, match="compiled this model in another way")
        with told if name == "ponds" else contextlib.nullcontext():
            resumed = ssm.fit(model=model, checkpoint=path, filter_type=filter_type, **second.FIT)
        before = az.from_netcdf(folder / f"{name}.nc")
        assert resumed["mle"]["s"].item() == pytest.approx(before["mle"]["s"].item())
