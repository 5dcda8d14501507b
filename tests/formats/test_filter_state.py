"""A stored result of `filter_states` can be gone on from. Running this file writes a new sample."""

from pathlib import Path

import numpy as np
import pymc as pm
import xarray as xr
from oracles import QUIET, kalman, one_series

import ssm_gpo as ssm
from ssm_gpo.states.carried import VERSION

SAMPLES = Path(__file__).parent / "samples"
Y = np.array([0.3, -0.4, 1.1, 0.8, 1.9, 1.2])


def first_rows():
    step, seen = lambda x: pm.Normal("x", x, 0.5), lambda x: pm.Normal("y", x, 1)
    return one_series(lambda: pm.Normal("x"), step, seen, Y[:4])


def test_each_version_goes_on():
    right = kalman(Y, A=1, Q=0.25, H=1, R=1, m0=0, P0=1).filtered_state[0, 4:]
    for version in range(1, VERSION + 1):
        earlier = xr.load_dataset(SAMPLES / f"filtered_v{version}.nc", engine="h5netcdf")
        model = ssm.with_data(Y[4:], model=first_rows())
        later = ssm.filter_states({}, model=model, after=earlier, **QUIET)
        np.testing.assert_allclose(later["x_mean"], right)


if __name__ == "__main__":
    result = ssm.filter_states({}, model=first_rows(), draws=1, **QUIET)
    result[["loglik"]].to_netcdf(SAMPLES / f"filtered_v{VERSION}.nc", engine="h5netcdf")
