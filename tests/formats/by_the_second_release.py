"""As `by_the_release.py`, for what came later: panels, covariates, lags and a guided filter."""

import sys
import warnings
from pathlib import Path

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm

import ssm_gpo as ssm

POINT = {"s": 0.7}
SEEDED = {"random_seed": 1, "progressbar": False}
FIT = {"backend": "numpy", "draws": 2, **SEEDED}


def ponds():
    days = pd.date_range("2023-03-20", periods=14, tz="Europe/Berlin", name="day")
    y = 3 * np.sin(np.arange(24.0) ** 2) + np.arange(24) / 10
    table = pd.DataFrame({"pond": np.repeat(["a", "b"], 12), "y": y}, days[:12].append(days[2:]))
    rain = pd.DataFrame({"rain": [0.0, 1, -1]}, days[0] + pd.to_timedelta([-5, 6, 30], "D"))
    with pm.Model() as model:
        s = pm.HalfNormal("s")
        ssm.StateSpace(
            "ponds",
            lambda: pm.Normal("x"),
            lambda x, rain, dt: pm.Normal("x", x + rain * dt, s),
            lambda x, x_lags, y_lags, t: pm.Normal("y", x - x_lags[0] + y_lags[0] / 2 + t / 10),
            data=table,
            by="pond",
            covariates=rain,
            lags={"x": 1, "y": 1},
            dt=pd.Timedelta(hours=12),
        )
    return model


def swings():
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        s = pm.HalfNormal("s")
        ssm.StateSpace(
            "swings",
            lambda: pm.Normal("x"),
            lambda x: pm.Normal("x", 6 * pm.math.sin(x), s),
            lambda x: pm.Normal("y", x, 3),
            data=rng.normal(0, 5, 30),
        )
    return model


def ahead(model):
    return ssm.forecast(POINT, periods=3, draws=20_000, model=model, **SEEDED)["y"]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder, model = Path(sys.argv[1]), ponds()
    assert Path(ssm.__file__).is_relative_to(folder)
    stored = {"model": model, "loglik": ssm.loglik(POINT, model=model), "ahead": ahead(model)}
    (folder / "stored.pkl").write_bytes(cloudpickle.dumps(stored))
    ssm.fit(model=model, checkpoint=folder / "ponds.npz", **FIT).to_netcdf(folder / "ponds.nc")
    fitted = ssm.fit(model=swings(), checkpoint=folder / "swings.npz", filter_type="guided", **FIT)
    fitted.to_netcdf(folder / "swings.nc")
