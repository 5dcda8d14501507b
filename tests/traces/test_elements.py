"""Elements have one label everywhere, and a fit's doubts are data."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from oracles import QUIET, ar_data

import ssm_gpo as ssm

Y = ar_data(40).reshape(20, 2) + np.array([1, 5])


def two_means(sites, mean=lambda mu: mu):
    with pm.Model(coords={"site": sites}) as model:
        mu, spread = pm.Normal("mu", 0, 5, dims="site"), pm.HalfNormal("spread", 2)
        ssm.StateSpace(
            "s",
            lambda: {"x": 0.0},
            lambda: pm.Normal("x", 0, 0.5),
            lambda x: pm.Normal("y", mean(mu) + x, spread),
            data={"y": Y},
        )
    return model


def test_every_result_labels_by_coordinate_and_finds_by_position():
    labels = ["mu[north]", "mu[south]", "spread"]
    with two_means(["north", "south"]):
        fitted = ssm.fit(**QUIET)
        results = [ssm.bootstrap(fitted, draws=2, **QUIET), ssm.profile(fitted, **QUIET)]
        one = ssm.profile(fitted, var_names="mu[1]", **QUIET)
    assert ssm.summary(fitted).index.tolist() == labels
    assert fitted["fit"]["rows"].values.tolist() == [*labels[:2], "spread_log__"]
    south = pytest.approx(Y[:, 1].mean(), abs=1e-3)
    assert fitted["fit"]["mean_vector"].sel(rows="mu[1]") == south
    for result in results:
        assert result["parameter"].values.tolist() == labels
    for result in (*results, one):
        for label in ("mu[south]", "mu[1]", ["mu[1]"]):
            assert result["estimate"].sel(parameter=label).item() == south
    assert ssm.plot_profile(one, var_names="mu[1]").axes[0].get_xlabel() == "mu[south]"


def test_a_coordinate_that_looks_like_a_position():
    with two_means([1, 2]):
        fitted = ssm.fit(**QUIET)
        with pytest.warns(ssm.SSMWarning, match=r"that position is 'mu\[2\]'"):
            curve = ssm.profile(fitted, var_names="mu[1]", **QUIET)
    assert curve["estimate"].item() == pytest.approx(ssm.summary(fitted).loc["mu[1]", "estimate"])


def test_doubts_are_data(tmp_path):
    model = two_means(["north", "south"], lambda mu: mu[0] * np.array([1, 5]))
    with pytest.warns(ssm.SSMWarning, match=r"involves 'mu\[south\]'") as caught:
        ssm.fit(model=model, **QUIET).to_netcdf(tmp_path / "fit.nc")
    doubts = az.from_netcdf(tmp_path / "fit.nc")["doubts"]
    assert doubts["kind"].values.tolist() == ["flat"]
    assert doubts["message"].values.tolist() == [str(caught[0].message)]
    assert doubts["withholds_error"].values.tolist() == [True]
    assert doubts["parameter"][doubts["concerns"][0]].values.tolist() == ["mu[south]"]
