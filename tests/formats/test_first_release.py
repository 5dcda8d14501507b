"""Pickles name our modules, and hold paths and a Python version. So none is kept as a sample: the
first release is taken from the history, and makes them afresh."""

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
from formats.by_the_release import FIT, outbreak

import ssm_gpo as ssm

RELEASE = "5401a64"
HERE = Path(__file__).parent


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    archive = subprocess.run(
        ["git", "archive", RELEASE, "ssm_gpo"], cwd=HERE.parents[1], capture_output=True
    )
    if archive.returncode:
        pytest.skip("this copy has no history")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    command = [sys.executable, HERE / "by_the_release.py", folder]
    subprocess.run(command, env=os.environ | {"PYTHONPATH": str(folder)}, check=True)
    return folder


def test_what_it_stored_still_works(folder):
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
