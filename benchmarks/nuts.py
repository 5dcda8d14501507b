"""`pm.sample` on a `StateSpace`, beside the same model in pymc-extras' `statespace`.

    python benchmarks/nuts.py [structural] [yields]

Both sides have the same data and priors, and one chain of PyMC's NUTS with the same start, seed,
step size and masses. Those are tuned once, on our side, which spares the peer its slowest part.
"""

import logging
import sys

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from peers import ask
from peers import nuts_problems as problems

import ssm_gpo as ssm

TUNE, DRAWS, SEED = 1000, 200, 1
# Its default; and where it is faster, the one that stops updating a converged covariance.
PEER_FILTERS = {"structural": ["standard"], "yields": ["standard", "convergent"]}


def structural(data):
    sd = problems.structural_priors()

    def initial():
        pm.Normal("level", 0, problems.STRUCTURAL_START_SD)
        pm.Normal("slope", 0, problems.STRUCTURAL_START_SD)
        pm.Normal("season", 0, problems.STRUCTURAL_START_SD, shape=11)

    def transition(level, slope, season):
        pm.Normal("level", level + slope, sd[0])
        pm.Normal("slope", slope, sd[1])
        newest = pm.Normal("newest", -season.sum(), sd[2])
        pm.Deterministic("season", pt.concatenate([newest[None], season[:-1]]))

    def observation(level, season):
        pm.Normal("y", level + season[0], sd[3])

    ssm.StateSpace("months", initial, transition, observation, data=data)


def yields(data):
    mean, transition, factor, stationary, design, sd = problems.yields_priors()
    ssm.StateSpace(
        "curve",
        lambda: pm.MvNormal("f", mean, stationary),
        lambda f: pm.MvNormal("f", mean + transition @ (f - mean), chol=factor),
        lambda f: pm.Normal("y", design @ f, sd),
        data={"y": data},
    )


PROBLEMS = {
    "structural": (structural, problems.structural_data),
    "yields": (yields, problems.yields_data),
}


def tuned_settings(model):
    """The arguments of `timed_sample`, from a chain that tunes in PyMC's usual way."""
    last = {}

    def keep(draw, **_):
        last.update(point=draw.point, step_size=draw.stats[0]["step_size_bar"])

    step = pm.NUTS(model=model)
    pm.sample(
        1,
        tune=TUNE,
        chains=1,
        step=step,
        nuts_sampler="pymc",
        callback=keep,
        compute_convergence_checks=False,
        model=model,
        random_seed=SEED,
        progressbar=False,
    )
    # The velocity of a unit momentum is the inverse mass.
    size = sum(np.size(x) for x in last["point"].values())
    return {
        "start": {name: np.asarray(x).tolist() for name, x in last["point"].items()},
        "step_size": float(last["step_size"]),
        "variances": step.potential.velocity(np.ones(size)).tolist(),
        "draws": DRAWS,
        "seed": SEED,
    }


def report(label, run):
    print(
        f"  {label:24}{run['ess'] / run['sampling']:7.2f} effective draws a second, "
        f"lowest ESS {run['ess']:3.0f}, {1000 * run['sampling'] / run['gradients']:5.2f} ms a "
        f"step, {run['divergences']} divergences, mean log density {run['mean_logp']:.1f}",
        flush=True,
    )


def compare(problem, data):
    build, _ = PROBLEMS[problem]
    with pm.Model() as model:
        build(data)
    settings = tuned_settings(model)
    print(problem)
    for filter_type in PEER_FILTERS[problem]:
        job = {"problem": problem, "data": data.tolist(), "filter_type": filter_type}
        report(f"pymc-extras, {filter_type}", ask("pymc_extras", **job, settings=settings))
        # Beside each of the peer's runs, since the machine's speed drifts.
        report("ssm_gpo", problems.timed_sample(model, **settings))


if __name__ == "__main__":
    logging.getLogger("pymc").setLevel(logging.ERROR)
    for name in sys.argv[1:] or PROBLEMS:
        compare(name, PROBLEMS[name][1]())
