import arviz as az
import numpy as np
import pymc as pm
import pytest
from oracles import QUIET, ar_data, ar_model, nile_surface
from scipy import stats

import ssm_gpo as ssm
from ssm_gpo.mcmc.pmmh import chain as pmmh_chain
from ssm_gpo.mcmc.pmmh.convergence import convergence_doubts

short_runs = pytest.mark.filterwarnings(
    "ignore:(R-hat|The effective sample size):ssm_gpo.SSMWarning"
)


def assert_matches(trace, name, grid, log_density):
    weights = np.exp(log_density - log_density.max())
    mean = np.average(grid, weights=weights)
    spread = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
    draws = trace["posterior"][name]
    errors = (
        az.summary(trace, var_names=[name], round_to="none")
        .loc[name, ["mcse_mean", "mcse_sd"]]
        .tolist()
    )
    assert errors[0] < 0.1 * spread
    assert abs(draws.mean() - mean) < 4 * errors[0]
    assert abs(draws.std() - spread) < 4 * errors[1]


def assert_matches_nile(trace):
    grids = np.meshgrid(np.arange(0.5, 250), np.arange(0.5, 250))
    for name, grid in zip(("sigma_level", "sigma_obs"), grids, strict=True):
        assert_matches(trace, name, grid, nile_surface(*grids))


def test_pmmh_matches_quadrature_and_compares(river, river_fit, tmp_path):
    trace = ssm.sample(model=river, start=river_fit, filter_type="bootstrap", tune=500, **QUIET)
    assert_matches_nile(trace)
    statistics = trace["sample_stats"]
    stayed = ~statistics["accepted"].values[:, 1:]
    assert (np.diff(statistics["loglik"])[stayed] == 0).all()
    trace.to_netcdf(tmp_path / "mcmc.nc")
    loaded = az.from_netcdf(tmp_path / "mcmc.nc")

    table = ssm.compare({"GPO": river_fit, "PMMH": loaded})
    draws, row = trace["posterior"]["sigma_obs"], table.loc["sigma_obs", "GPO"]
    assert row["difference"] == pytest.approx(
        float((river_fit["mle"]["sigma_obs"] - draws.mean()) / draws.std(ddof=1))
    )
    assert table.loc["sigma_obs", "evaluations"].tolist() == [
        river_fit["optimizer_result"]["nfev"],
        4 * 2500,
    ]
    assert (table["seconds"] > 0).all()


@pytest.mark.filterwarnings("ignore:overflow encountered:RuntimeWarning")
@pytest.mark.slow
def test_nuts_matches_quadrature(river, river_fit):
    trace = ssm.sample(
        model=river, method="nuts", start=river_fit, draws=800, tune=400, chains=2, cores=1, **QUIET
    )
    assert_matches_nile(trace)
    assert trace["posterior"]["level"].coords["year"][0] == 1871
    assert ssm.compare({"a": trace, "b": trace}).index.unique("parameter").tolist() == [
        "sigma_level",
        "sigma_obs",
    ]


def test_pmmh_with_a_discrete_state_and_no_transition_density():
    y, counts, grid = np.array([9, 7, 7, 4, 4, 3]), np.arange(13), np.linspace(0.002, 0.998, 250)
    with pm.Model():
        p = pm.Beta("p", 2, 5)
        ssm.StateSpace(
            "s",
            lambda: {"alive": 12},
            lambda alive: {"alive": alive - pm.Binomial("deaths", alive, p)},
            lambda alive: pm.Poisson("y", alive + 0.1),
            data=y,
        )
        trace = ssm.sample(draws=1500, tune=300, chains=2, **QUIET)
    law = np.tile(np.eye(13)[12], (len(grid), 1))
    survival = stats.binom.pmf(counts, counts[:, None], 1 - grid[:, None, None])
    for count in y:
        law = np.einsum("gi,gij->gj", law, survival) * stats.poisson.pmf(count, counts + 0.1)
    assert_matches(trace, "p", grid, np.log(law.sum(axis=1)) + stats.beta.logpdf(grid, 2, 5))


@short_runs
def test_the_proposal_adapts_during_tuning_only(monkeypatch):
    seen, adapted = [], pmmh_chain.adapted
    monkeypatch.setattr(
        pmmh_chain, "adapted", lambda c, i, *rest: seen.append(i) or adapted(c, i, *rest)
    )
    ssm.sample(
        model=ar_model(ar_data()),
        start={"phi": 0.5, "sigma": 1},
        tune=20,
        draws=40,
        chains=1,
        **QUIET,
    )
    assert seen == list(range(20))


@short_runs
def test_the_number_of_cores_changes_nothing(river, river_fit):
    options = {
        "model": river,
        "start": river_fit,
        "filter_type": "sqmc",
        "backend": "numba",
        **QUIET,
    }
    one, two = (ssm.sample(draws=50, tune=50, chains=3, cores=cores, **options) for cores in (1, 2))
    np.testing.assert_array_equal(one["posterior"]["sigma_obs"], two["posterior"]["sigma_obs"])


def test_too_few_particles_draw_a_warning_of_sticking(river, river_fit):
    with pytest.warns(ssm.SSMWarning) as caught:
        ssm.sample(
            model=river,
            start=river_fit,
            filter_type="bootstrap",
            backend="numba",
            n_particles=2,
            tune=200,
            draws=500,
            **QUIET,
        )
    messages = " ".join(str(warning.message) for warning in caught)
    assert "is sticking" in messages
    assert "R-hat" in messages


def test_chains_that_disagree_are_named():
    rng, moves = np.random.default_rng(0), np.ones((2, 500), dtype=bool)
    good = rng.normal(size=(2, 500))
    assert convergence_doubts({"a": good}, moves, 100) == []
    (doubt,) = convergence_doubts({"a": good, "b": good + np.array([[0], [1]])}, moves, 100)
    assert "for 'b'" in doubt
