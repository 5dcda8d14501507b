"""What a release stored opens whole in every later one."""

import shutil

import arviz as az
import numpy as np
import pytest
from formats.write_samples import (
    COUNTS,
    EXACT,
    FIT,
    SAMPLE,
    SAMPLES,
    stored_exact_model,
    stored_model,
)

import ssm_gpo as ssm
from ssm_gpo._compat import trace_groups
from ssm_gpo.checkpoints import checkpoint
from ssm_gpo.likelihood.gradient import Gradient
from ssm_gpo.traces import container

TRACE_VERSIONS = range(1, container.FORMAT_VERSION + 1)
CHECKPOINT_VERSIONS = range(1, checkpoint.VERSION_WITHOUT_GRADIENTS + 1)


@pytest.mark.parametrize("version", TRACE_VERSIONS)
def test_stored_traces(version):
    fitted, sampled = (
        az.from_netcdf(SAMPLES / f"{name}_v{version}.nc") for name in ("fit", "sample")
    )
    for trace, groups in (
        (fitted, "mle std_error mc_error quantiles fit optimizer_result evaluations"),
        (sampled, "sample_stats"),
    ):
        assert set(trace_groups(trace)) == {
            "posterior",
            "observed_data",
            "constant_data",
            *groups.split(),
        }
        assert trace.attrs["format_version"] == version
        np.testing.assert_array_equal(trace["observed_data"]["y"], np.array(COUNTS, dtype=float))
    table = ssm.compare({"GPO": fitted, "PMMH": sampled})
    assert table.index.unique("parameter").tolist() == ["beta[one]", "beta[u]", "sigma"]
    assert np.isfinite(table).all().all()
    assert len(ssm.plot_convergence(fitted).axes) == 4
    with stored_model():
        stored = fitted["optimizer_result"]["loglik"].item()
        assert ssm.loglik(fitted, random_seed=1) == pytest.approx(stored, abs=0.05)
        assert ssm.bootstrap(fitted, draws=2, random_seed=1, progressbar=False)["converged"].all()


@pytest.mark.parametrize("version", TRACE_VERSIONS[1:])
def test_stored_doubts(version):
    doubts = az.from_netcdf(SAMPLES / f"doubts_v{version}.nc")["doubts"]
    assert doubts["kind"].values.tolist() == ["max_evals"]
    assert doubts["concerns"].sel(parameter="beta[u]").item() is True


@pytest.mark.parametrize("version", CHECKPOINT_VERSIONS)
def test_a_stored_fit_resumes(version, tmp_path):
    path = shutil.copy(SAMPLES / f"fit_v{version}.npz", tmp_path)
    runs = checkpoint.read_checkpoint(SAMPLES / f"fit_v{version}.npz")[1]["runs"]
    resumed = ssm.fit(model=stored_model(), checkpoint=path, **FIT)
    assert resumed.attrs["random_seed"] == 1
    assert resumed["optimizer_result"]["success"]
    # The first format has no rows to replay, so every one of its runs is inherited.
    count = len(runs) if version == 1 else 4
    np.testing.assert_allclose(
        resumed["evaluations"]["loglik"][:count], runs[:count, -1], rtol=1e-9
    )
    again = ssm.fit(model=stored_model(), checkpoint=path, **FIT)
    np.testing.assert_array_equal(again["evaluations"]["loglik"], resumed["evaluations"]["loglik"])


@pytest.mark.parametrize("version", range(2, checkpoint.FORMAT_VERSION + 1))
def test_a_stored_exact_fit_resumes(version, tmp_path, monkeypatch):
    path = shutil.copy(SAMPLES / f"exact_v{version}.npz", tmp_path)
    runs = checkpoint.read_checkpoint(SAMPLES / f"exact_v{version}.npz")[1]["runs"]
    resumed = ssm.fit(model=stored_exact_model(), checkpoint=path, **EXACT)
    fresh = ssm.fit(model=stored_exact_model(), random_seed=1, **EXACT)
    assert resumed["optimizer_result"]["success"]
    np.testing.assert_allclose(ssm.summary(resumed), ssm.summary(fresh), rtol=1e-5)
    # Runs that have no gradients cannot be replayed, so every one of them is inherited.
    count = len(runs) if version == 2 else 1
    np.testing.assert_allclose(
        resumed["evaluations"]["loglik"][:count], runs[:count, -1], rtol=1e-9
    )
    monkeypatch.delattr(Gradient, "__call__")
    again = ssm.fit(model=stored_exact_model(), checkpoint=path, **EXACT)
    np.testing.assert_array_equal(again["evaluations"]["loglik"], resumed["evaluations"]["loglik"])


@pytest.mark.filterwarnings("ignore:(R-hat|The effective sample size):ssm_gpo.SSMWarning")
@pytest.mark.parametrize("version", CHECKPOINT_VERSIONS)
def test_stored_chains_resume(version, tmp_path):
    path = shutil.copy(SAMPLES / f"sample_v{version}.npz", tmp_path)
    kept = checkpoint.read_checkpoint(SAMPLES / f"sample_v{version}.npz")[1]["records"][:, 30:, :2]
    draws = ssm.sample(model=stored_model(), checkpoint=path, **SAMPLE)["posterior"]["beta"].values
    assert 0 < kept.shape[1] < draws.shape[1] == 50
    np.testing.assert_array_equal(draws[:, : kept.shape[1]], kept)


def test_a_later_format_is_refused(monkeypatch, tmp_path):
    monkeypatch.setattr(container, "FORMAT_VERSION", 0)
    monkeypatch.setattr(checkpoint, "FORMAT_VERSION", 0)
    with pytest.raises(ValueError, match="Upgrade ssm_gpo"):
        ssm.summary(az.from_netcdf(SAMPLES / "fit_v1.nc"))
    with pytest.raises(ValueError, match="Upgrade ssm_gpo"):
        checkpoint.read_checkpoint(SAMPLES / "fit_v1.npz")
