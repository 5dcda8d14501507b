"""Time the filter of `pypomp` on its own Dacca and London models, at the published estimates."""

import json
import sys
import time

import jax
import pypomp
from pypomp.models import UKMeasles, dhaka

job = json.load(sys.stdin)
LONDON = {
    **{"R0": 56.8, "sigma": 28.9, "gamma": 30.4, "alpha": 0.976, "iota": 2.9, "sigmaSE": 0.0878},
    **{"psi": 0.116, "rho": 0.488, "cohort": 0.557, "amplitude": 0.554, "mu": 0.02},
    **{"S_0": 0.0297, "E_0": 5.17e-05, "I_0": 5.14e-05, "R_0": 0.97},
}
if job["model"] == "dacca":
    model = dhaka()
else:
    model = UKMeasles.pomp("London", pypomp.PompParameters(LONDON), model="001", clean=True)
seconds, logliks = [], []
for seed in range(job["runs"] + 1):
    start = time.process_time()
    model.pfilter(J=job["n_particles"], key=jax.random.key(seed), thresh=0.5)
    logliks.append(float(model.results()["logLik"].iloc[0]))
    seconds.append(time.process_time() - start)
# The first run compiles.
print(json.dumps({"seconds": seconds[1:], "logliks": logliks[1:]}))
