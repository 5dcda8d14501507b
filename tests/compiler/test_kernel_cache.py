import os
import subprocess
import sys

import pytest
from oracles import AR_PARAMS, ar_data, ar_model

import ssm_gpo as ssm
from ssm_gpo.compiler.native import library


@pytest.fixture
def run(tmp_path, monkeypatch):
    """One likelihood from a new model, with only the disk to remember its kernel."""
    options = {"filter_type": "bootstrap", "backend": "numba", "random_seed": 1}
    expected = ssm.loglik(AR_PARAMS, model=ar_model(ar_data()), **options)
    monkeypatch.setenv("SSM_GPO_CACHE_DIR", str(tmp_path / "cache"))
    compilations, compile_module = [], library._compile
    monkeypatch.setattr(
        library, "_compile", lambda module: compilations.append(1) or compile_module(module)
    )

    def run():
        library.load_ir.cache_clear()
        compilations.clear()
        assert ssm.loglik(AR_PARAMS, model=ar_model(ar_data()), **options) == expected
        return len(compilations)

    return run


def test_a_kernel_is_compiled_once_for_each_version(run, monkeypatch):
    assert [run(), run()] == [1, 0]
    monkeypatch.setattr(library.llvmlite, "__version__", "99")
    assert [run(), run()] == [1, 0]


@pytest.mark.parametrize(
    "damage",
    [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:900] + bytes([b[900] ^ 1]) + b[901:]],
)
def test_a_damaged_kernel_is_compiled_again(run, tmp_path, damage):
    run()
    (path,) = (tmp_path / "cache").iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert [run(), run()] == [1, 0]


def test_a_kernel_in_use_outlasts_newer_ones(run, tmp_path, monkeypatch):
    run()
    (used,) = (tmp_path / "cache").iterdir()
    (newer := used.with_name("newer.kernel")).touch()
    os.utime(used, (1, 1))
    os.utime(newer, (2, 2))
    assert run() == 0
    monkeypatch.setattr(library, "_MAX_FILES", 2)
    monkeypatch.setattr(library.llvmlite, "__version__", "99")
    assert run() == 1
    assert used.exists()
    assert not newer.exists()


def test_a_full_disk_costs_only_time(run, tmp_path, monkeypatch):
    def no_space(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", no_space)
    assert [run(), run()] == [1, 1]
    assert not list((tmp_path / "cache").iterdir())


@pytest.mark.slow
def test_processes_share_an_empty_cache(tmp_path):
    script = (
        "import ssm_gpo as ssm; model = ssm.models.stochastic_volatility([0.1, -1, 0.4]);"
        "print(ssm.loglik(dict(mu=0, rho=0.5, sigma=1), model=model, backend='numba', "
        "random_seed=1))"
    )
    options = {"env": os.environ | {"SSM_GPO_CACHE_DIR": str(tmp_path)}, "stdout": subprocess.PIPE}
    processes = [subprocess.Popen([sys.executable, "-c", script], **options) for _ in range(2)]
    model = ssm.models.stochastic_volatility([0.1, -1, 0.4])
    expected = ssm.loglik(
        {"mu": 0, "rho": 0.5, "sigma": 1}, model=model, backend="numba", random_seed=1
    )
    assert [float(process.communicate()[0]) for process in processes] == [expected] * 2
    assert [path.suffix for path in tmp_path.iterdir()] == [".kernel"] * 2
