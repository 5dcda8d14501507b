"""Sample a problem of `nuts_problems.py` with pymc-extras' `statespace`."""

import json
import sys

import numpy as np
import nuts_problems as problems
import pymc as pm
import pytensor.tensor as pt
from pymc_extras.statespace.core import PyMCStateSpace


class Matrices(PyMCStateSpace):
    """The matrices in `free` are variables of the model. Those in `fixed` are constants."""

    def __init__(self, free, fixed, **options):
        self.free, self.fixed = free, fixed
        super().__init__(verbose=False, measurement_error=True, **options)

    @property
    def param_names(self):
        return list(self.free)

    def make_symbolic_graph(self):
        for name, shape in self.free.items():
            self.ssm[name] = self.make_and_register_variable(name, shape=shape)
        for name, value in self.fixed.items():
            self.ssm[name] = value


def observe(data, free, fixed, filter_type):
    n_states, n_shocks = fixed["selection"].shape
    shapes = {name: tuple(value.shape.eval(mode="FAST_COMPILE")) for name, value in free.items()}
    for name, value in free.items():
        pm.Deterministic(name, pt.specify_shape(value, shapes[name]))
    sizes = {"k_endog": data.shape[1], "k_states": n_states, "k_posdef": n_shocks}
    Matrices(shapes, fixed, filter_type=filter_type, **sizes).build_statespace_graph(data)


def structural(data, filter_type):
    variances = problems.structural_priors() ** 2
    transition, selection = problems.STRUCTURAL_TRANSITION, np.eye(13, 3)
    noise = pt.diag(variances[:3])
    # Its initial state is that of the first row, which is one step after ours.
    first = problems.STRUCTURAL_START_SD**2 * transition @ transition.T
    free = {
        "initial_state_cov": first + selection @ noise @ selection.T,
        "state_cov": noise,
        "obs_cov": variances[3:, None],
    }
    design = problems.STRUCTURAL_DESIGN[None]
    fixed = {"transition": transition, "selection": selection, "design": design}
    observe(data[:, None], free, fixed, filter_type)


def yields(data, filter_type):
    mean, transition, factor, stationary, design, sd = problems.yields_priors()
    free = {
        "initial_state_cov": stationary,
        "transition": transition,
        "state_cov": factor @ factor.T,
        "design": design,
        "obs_intercept": design @ mean,
        "obs_cov": pt.diag(sd**2),
    }
    observe(data, free, {"selection": np.eye(3)}, filter_type)


job = json.load(sys.stdin)
with pm.Model() as model:
    build = {"structural": structural, "yields": yields}[job["problem"]]
    build(np.array(job["data"]), job["filter_type"])
print(json.dumps(problems.timed_sample(model, **job["settings"])))
