"""A fit with more runs than the checkpoint itself has room for."""

import numpy as np
import pytest
from checkpoints.test_resuming import assert_same
from oracles import QUIET
from panel_models import hierarchical, levels_table

import ssm_gpo as ssm
from ssm_gpo.checkpoints import checkpoint, runs
from ssm_gpo.likelihood.gradient import Gradient


@pytest.fixture(scope="module")
def options():
    model = hierarchical(levels_table(8, 4, spread=2)[0], sigma=0.5)
    return {"model": model, "marginalize": "level", "draws": 10, **QUIET}


@pytest.fixture
def batches(monkeypatch):
    """The size of each batch of runs that is made. Ctrl-C comes in place of batch `stop`."""

    class Batches(list):
        stop = None

    made, terms = Batches(), Gradient.__call__

    def counted(self, points, *arguments, **options):
        if len(made) == made.stop:
            made.stop = None
            raise KeyboardInterrupt
        made.append(len(points))
        return terms(self, points, *arguments, **options)

    monkeypatch.setattr(Gradient, "__call__", counted)
    monkeypatch.setattr(runs, "_MOST_REWRITTEN", 5000)
    return made


def test_no_run_is_made_twice(options, batches, tmp_path):
    path, unbroken = tmp_path / "fit.npz", ssm.fit(**options)
    wanted, batches[:], batches.stop = list(batches), [], len(batches) // 2
    with pytest.warns(ssm.SSMWarning, match="interrupted"):
        ssm.fit(checkpoint=path, **options)
    first_part = path.read_bytes()
    assert len(checkpoint.read_checkpoint(path)[1]["runs"]) < sum(batches) / 2
    for _ in range(2):
        assert_same(unbroken, ssm.fit(checkpoint=path, **options))
        assert batches == wanted
    assert path.read_bytes() == first_part


@pytest.mark.parametrize("damage", ["cut short", "one byte", "lost"])
def test_damaged_runs_are_made_again(options, batches, tmp_path, damage):
    path, later = tmp_path / "fit.npz", tmp_path / "fit.npz.runs"
    unbroken, content = ssm.fit(checkpoint=path, **options), later.read_bytes()
    total, batches[:] = sum(batches), []
    if damage == "lost":
        later.unlink()
    elif damage == "cut short":
        later.write_bytes(content[:-20])
    else:
        later.write_bytes(content[:-20] + bytes([content[-20] ^ 1]) + content[-19:])
    assert_same(unbroken, ssm.fit(checkpoint=path, **options))
    assert 0 < sum(batches) < total
    assert len(batches) == 1 or damage == "lost"
    np.testing.assert_array_equal(later.read_bytes(), content)
