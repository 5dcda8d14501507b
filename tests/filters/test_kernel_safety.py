"""The kernel stays in bounds, and a job that cannot have it says so."""

import os
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from oracles import QUIET, ar_data, ar_exact

import ssm_gpo as ssm


@pytest.mark.skipif(not hasattr(os, "fork"), reason="guard pages need POSIX")
@pytest.mark.slow
def test_no_filter_leaves_its_arrays():
    script = Path(__file__).with_name("fenced_runs.py")
    result = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert int(result.stdout) > 1000


def test_a_long_job_in_numpy_names_the_expression_once():
    with pm.Model():
        level = pm.Normal("level")

        def observation(x):
            lowest = pt.sort(x)[0]
            pm.Normal("y", level + lowest)

        for name in "ab":
            start, stay = (lambda: {"x": pm.Normal.dist(np.arange(2.0))}), (lambda x: {"x": x})
            ssm.StateSpace(name, start, stay, observation, data=ar_data(4))
        with pytest.warns(ssm.SSMWarning, match=r"runs in NumPy.*`lowest = pt.sort") as caught:
            ssm.fit(**QUIET)
        assert len(caught) == 1
        ssm.loglik({"level": 0.0})
        ssm.fit(backend="numpy", **QUIET)


@pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing to switch off")
def test_numba_can_be_switched_off():
    code = """
from oracles import AR_PARAMS, ar_data, ar_model, ssm
print(ssm.loglik(AR_PARAMS, model=ar_model(ar_data()), filter_type="sqmc", n_particles=200_000))
"""
    result = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | {"NUMBA_DISABLE_JIT": "1"},
        cwd=Path(__file__).parents[1],
        capture_output=True,
        text=True,
    )
    assert result.stderr.count("runs in NumPy") == result.stderr.count("NUMBA_DISABLE_JIT") == 1
    assert float(result.stdout) == pytest.approx(ar_exact(ar_data()).llf, abs=0.01)
