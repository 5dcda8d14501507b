"""He, Ionides and King's model, as the example has it."""

import inspect
import runpy
from pathlib import Path

import pytest

import ssm_gpo as ssm


@pytest.mark.filterwarnings("ignore:The filter collapsed")
def test_it_is_short_and_runs_on_the_kernel_near_the_published_likelihood():
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples/measles.py"))
    lines = [x for x in inspect.getsource(example["london"]).splitlines() if x.strip()]
    assert len(lines) < 30
    options = {"model": example["london"](), "backend": "numba", "random_seed": 1}
    found = ssm.loglik(example["PUBLISHED"], n_particles=1000, **options)
    # One run at this count has a standard deviation of about 3.
    assert found == pytest.approx(-3804.9, abs=10)
