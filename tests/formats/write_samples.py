"""Store a sample of each format at its present version. Those that exist are left alone.

python tests/formats/write_samples.py
"""

import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pymc as pm

import ssm_gpo as ssm
from ssm_gpo.checkpoints import checkpoint
from ssm_gpo.likelihood.function import Likelihood
from ssm_gpo.likelihood.gradient import Gradient
from ssm_gpo.mcmc.pmmh import chains as pmmh
from ssm_gpo.traces import container

SAMPLES = Path(__file__).parent / "samples"
COUNTS = [4, 7, None, 12, 15, 22, 9, 6, 2, 3, 1, 5, 9, 20, 26, 14, 12, 5, 3, 4]
FIT = {"filter_type": "sqmc", "backend": "numpy", "draws": 50, "progressbar": False}
EXACT = {"draws": 50, "progressbar": False}
SAMPLE = FIT | {"start": {"beta": [2.0, 0.0], "sigma": 0.5}, "tune": 30, "chains": 2}


def stored_model():
    """The samples belong to this model, so it must never change."""
    index = pd.date_range("2020-01-01", periods=len(COUNTS), freq="MS", name="month")
    data = pd.DataFrame({"y": COUNTS, "u": np.arange(len(COUNTS)) % 3 - 1.0}, index)
    with pm.Model(coords={"term": ["one", "u"]}) as model:
        beta, sigma = pm.Normal("beta", 0, 2, dims="term"), pm.HalfNormal("sigma", 1)
        ssm.StateSpace(
            "counts",
            lambda: pm.Normal("x", 0, 1),
            lambda x: pm.Normal("x", x / 2, sigma),
            lambda x, u: pm.Poisson("y", pm.math.exp(beta[0] + beta[1] * u + x)),
            data=data,
        )
    return model


def stored_exact_model():
    """The same holds for this one, whose fit keeps gradients."""
    with pm.Model() as model:
        mean, sigma = pm.Normal("mean", 0, 5), pm.HalfNormal("sigma", 1)
        ssm.StateSpace(
            "roots",
            lambda: pm.Normal("x", 0, 1),
            lambda x: pm.Normal("x", x / 2, sigma),
            lambda x: pm.Normal("y", mean + x, 0.5),
            data=np.sqrt(np.array(COUNTS, float)),
        )
    return model


def interrupted(owner, name, after):
    original, calls = getattr(owner, name), iter(range(after))

    def call(*arguments, **options):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return original(*arguments, **options)

    return mock.patch.object(owner, name, call)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ssm.SSMWarning)
    trace, saved = container.FORMAT_VERSION, checkpoint.FORMAT_VERSION
    if not (SAMPLES / f"exact_v{saved}.npz").exists():
        with stored_exact_model(), interrupted(Gradient, "__call__", after=20):
            ssm.fit(random_seed=1, checkpoint=SAMPLES / f"exact_v{saved}.npz", **EXACT)
    saved = checkpoint.VERSION_WITHOUT_GRADIENTS
    with stored_model():
        if not (SAMPLES / f"fit_v{trace}.nc").exists():
            ssm.fit(random_seed=1, **FIT).to_netcdf(SAMPLES / f"fit_v{trace}.nc")
            ssm.fit(random_seed=1, max_evals=9, **FIT).to_netcdf(SAMPLES / f"doubts_v{trace}.nc")
            ssm.sample(random_seed=1, **SAMPLE).to_netcdf(SAMPLES / f"sample_v{trace}.nc")
        if (SAMPLES / f"fit_v{saved}.npz").exists():
            raise SystemExit
        with interrupted(Likelihood, "terms", after=8):
            ssm.fit(random_seed=1, checkpoint=SAMPLES / f"fit_v{saved}.npz", **FIT)
        with interrupted(pmmh, "advance", after=42), mock.patch.object(pmmh, "_ROUND_SECONDS", 0):
            ssm.sample(random_seed=1, checkpoint=SAMPLES / f"sample_v{saved}.npz", **SAMPLE)
