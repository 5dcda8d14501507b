"""What reads the fit of a large panel makes no matrix over all its coordinates."""

import tracemalloc

import pytest
from fitting.test_panels import own_levels
from oracles import QUIET
from panel_models import levels_table

import ssm_gpo as ssm
from ssm_gpo.fitting import objective
from ssm_gpo.plots import history
from ssm_gpo.traces import covariances


@pytest.mark.filterwarnings("ignore::ssm_gpo.SSMWarning")
def test_sampling_and_the_surrogate_take_little_memory(monkeypatch):
    n_units = 1000
    # What is linear in the units is made small, so that one such matrix would show.
    monkeypatch.setattr(objective, "_PRIOR_DRAWS", 50)
    monkeypatch.setattr(covariances, "MOST_DENSE", 100)
    monkeypatch.setattr(history, "_MOST_COORDINATES", 100)
    model = own_levels(levels_table(n_units, 2)[0])
    fit = ssm.fit(model=model, draws=10, **QUIET)
    tracemalloc.start()
    try:
        figure = ssm.plot_surrogate(fit)
        drawn = ssm.sample(model=model, start=fit, draws=2, tune=0, chains=1, **QUIET)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert figure.axes[0].get_xlabel() == "sigma"
    assert drawn["posterior"]["level"].shape == (1, 2, n_units)
    assert peak < 8 * n_units**2
