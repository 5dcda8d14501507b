"""Store things with whichever ssm_gpo is first on the path, into the folder that is named."""

import functools
import sys
import warnings
from pathlib import Path

import cloudpickle
import numpy as np
import pymc as pm
import skopt

import ssm_gpo as ssm

CASES = np.array([1, 3, 8, 14, 21, 15, 9, 4, 2, 1])
FIT = {"n_particles": 64, "max_evals": 12, "backend": "numpy", "draws": 10, "progressbar": False}


def outbreak():
    """Whole states, a whole covariate that indexes, and a prior with no transform in PyMC."""
    with pm.Model(coords={"day": ["week", "end"]}) as model:
        seen, rate = pm.LogitNormal("seen", dims="day"), pm.HalfNormal("rate", 2)

        def transition(S, I):
            new = pm.Binomial("new", S, 1 - pm.math.exp(-rate * I / 100))
            return {"S": S - new, "I": I + new - pm.Binomial("gone", I, 0.5)}

        ssm.StateSpace(
            "flu",
            lambda: {"S": 97, "I": 3},
            transition,
            lambda I, day: pm.Poisson("cases", seen[day] * I + 0.1),
            data={"cases": CASES, "day": np.arange(10) % 7 // 5},
        )
    return model


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder, model = Path(sys.argv[1]), outbreak()
    assert Path(ssm.__file__).is_relative_to(folder)
    result = ssm.gp_minimize(np.linalg.norm, [(-1.0, 2.0)], n_calls=12, random_seed=1)
    skopt.dump(result, folder / "minimum.pkl")
    fitted = ssm.fit(model=model, checkpoint=folder / "fit.npz", random_seed=1, **FIT)
    fitted.to_netcdf(folder / "fit.nc")
    river = ssm.models.local_level(CASES)
    stored = {
        "model": model,
        "loglik": ssm.loglik(
            {"seen": [0.7, 0.5], "rate": 1.5}, model=model, n_particles=50_000, random_seed=1
        ),
        "table": ssm.summary(fitted),
        "bound": functools.partial(ssm.loglik, model=river),
        "public": {name: getattr(ssm, name) for name in ssm.__all__ if name != "models"},
        "predicted": result.models[-1].predict([[0.3]]),
    }
    (folder / "stored.pkl").write_bytes(cloudpickle.dumps(stored))
