"""Time `particles` on the volatility model."""

import json
import sys
import time

import numpy as np
import particles
from particles import state_space_models as models

job = json.load(sys.stdin)
target = models.Bootstrap(ssm=models.StochVol(**job["params"]), data=np.array(job["y"]))
np.random.seed(0)  # noqa: NPY002 (it draws from NumPy's global state)
seconds, logliks = [], []
for _ in range(job["runs"] + 1):
    run = particles.SMC(fk=target, N=job["n_particles"], qmc=job["quasi"], collect="off")
    start = time.process_time()
    run.run()
    seconds.append(time.process_time() - start)
    logliks.append(run.logLt)
# The first run compiles.
print(json.dumps({"seconds": seconds[1:], "logliks": logliks[1:]}))
