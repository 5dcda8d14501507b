"""MCMC on a hierarchical panel, against its posterior by quadrature."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from oracles import QUIET
from panel_models import covariance, hierarchical, levels_table
from scipy import stats

import ssm_gpo as ssm


def spread_moments(y):
    grid = np.linspace(0.002, 3, 750)
    logs = stats.halfnorm.logpdf(grid)
    for i, spread in enumerate(grid):
        joint = 100 + np.kron(np.eye(len(y)), covariance(y.shape[1], 0.5, 0.3, spread))
        logs[i] -= (np.linalg.slogdet(joint)[1] + y.ravel() @ np.linalg.solve(joint, y.ravel())) / 2
    weights = np.exp(logs - logs.max())
    mean = np.average(grid, weights=weights)
    return mean, np.sqrt(np.average((grid - mean) ** 2, weights=weights))


@pytest.mark.parametrize(("centred", "spread"), [(True, 0.2), (False, 1.0)])
def test_the_spread_mixes_where_its_parametrisation_is_the_wrong_one(centred, spread):
    table, y = levels_table(12, 5, spread=spread)
    model = hierarchical(table, centred=centred, sigma=0.5)
    trace = ssm.sample(model=model, draws=900, tune=300, chains=2, cores=1, **QUIET)
    found, (mean, deviation) = ssm.summary(trace).loc["spread"], spread_moments(y)
    assert abs(found["estimate"] - mean) < 4 * found["mc_error"] < deviation / 3
    assert found["std_error"] == pytest.approx(deviation, rel=0.15)
    assert az.rhat(trace)["spread"] < 1.02


@pytest.mark.filterwarnings("ignore::ssm_gpo.SSMWarning")
def test_a_chain_by_unit_resumes(tmp_path):
    options = {"draws": 6, "tune": 4, "chains": 2, "filter_type": "guided", "n_particles": 16}
    options |= {"model": hierarchical(levels_table(3, 3)[0], sigma=0.5), **QUIET}
    options["start"] = {"mu": 2, "spread": 0.5, "level": 2}
    first, again = (ssm.sample(checkpoint=tmp_path / "chains.npz", **options) for _ in range(2))
    np.testing.assert_array_equal(first["posterior"]["level"], again["posterior"]["level"])
    assert np.ptp(first["posterior"]["level"].values, axis=1).all()


@pytest.mark.parametrize("t0", [None, {"a": 1, "b": -1}])
def test_the_explicit_path_starts_anew_for_each_unit(t0):
    table = pd.DataFrame({"site": list("aaabb"), "y": [1, 2, np.nan, 0, -1]}, index=[1, 2, 4, 2, 3])
    with pm.Model(coords={"site": ["b", "a"]}) as model:
        level = pm.Normal("level", dims="site")
        ssm.StateSpace(
            "s",
            lambda site: {"x": pm.Normal("x", level[site], 2), "total": 0.5},
            lambda x, total, dt: {"x": pm.Normal("x", x + dt, 0.5), "total": total + x},
            lambda x, total, site: pm.Normal("y", x + total * level[site], 0.7),
            data=table,
            by="site",
            t0=t0,
            dt=1,
            accumulators=["total"],
        )
    explicit = ssm.to_pymc(model=model)
    assert explicit.named_vars_to_dims["x"] == ("time", "site")
    # The joint density is normal in the noise, so three values a pair integrate it out exactly.
    logp, point = explicit.compile_logp(mode="FAST_COMPILE"), explicit.initial_point()
    sizes = {name: x.size for name, x in point.items() if name != "level"}

    def joint(z):
        parts = np.split(z, np.cumsum(list(sizes.values()))[:-1])
        return logp({"level": np.array([0.3, -0.4]), **dict(zip(sizes, parts, strict=True))})

    steps, top = np.eye(sum(sizes.values())), joint(np.zeros(sum(sizes.values())))
    along = np.array([joint(x) for x in steps])
    curvature = (
        along + along[:, None] - top - np.array([[joint(a + b) for a in steps] for b in steps])
    )
    slope = along - top + np.diag(curvature) / 2
    total = top + slope @ np.linalg.solve(curvature, slope) / 2
    total -= (
        np.linalg.slogdet(curvature / (2 * np.pi))[1] / 2 + stats.norm.logpdf([0.3, -0.4]).sum()
    )
    assert total == pytest.approx(ssm.loglik({"level": [0.3, -0.4]}, model=model), abs=1e-5)
