"""What each part of the default search is for: the same fits with one part turned off.

    python benchmarks/search_stages.py [PART ...] [--seeds 6]

A fit misses if its exact log-likelihood is more than 0.25 below the highest that any fit found.
On `product`, a success is wrong: the data do not identify its two factors.
"""

import argparse
import contextlib
import warnings
from unittest import mock

import exact_problems
import many_parameters
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from peers import ROOT
from scipy import signal

import ssm_gpo as ssm
from ssm_gpo.gpo import acquisition
from ssm_gpo.gpo.search import explore, first_rows, maximise, probes, race, refine, scans
from ssm_gpo.gpo.search.peak import Peak

MISS = 0.25


def unrefined(self):
    identity = np.eye(len(self._summit.point))
    scores = np.zeros((self._setting.ledger.n_rows, len(identity)))
    return Peak(self._summit, identity, scores, identity, 0 * identity)


def no_outskirts(setting, peak, summit):
    return None, np.full(setting.n_dims, np.inf)


def nothing(*_):
    return None


def no_starts(*_):
    return []


def unchanged(setting, peak):
    return peak


@contextlib.contextmanager
def no_scans():
    with mock.patch.object(scans, "scan", nothing), mock.patch.object(race, "scan", nothing):
        yield


PARTS = {
    "nothing": contextlib.nullcontext,
    "global": lambda: mock.patch.object(explore, "_DRAWS_PER_START", 1),
    "rivals": lambda: mock.patch.object(race.Race, "_wanted", lambda self: int(not self.summits)),
    "survey": lambda: mock.patch.object(race, "survey", no_starts),
    "EI": lambda: mock.patch.dict(acquisition.RULES, EI=lambda gain, std, margin: gain),
    "scan": no_scans,
    "recall": lambda: mock.patch.object(scans, "recalled", no_starts),
    "sweep": lambda: mock.patch.object(scans, "sweep", no_starts),
    "refine": lambda: mock.patch.object(refine.Refinement, "run", unrefined),
    "first rows": lambda: mock.patch.object(first_rows, "settle_first_rows", unchanged),
    "walk": lambda: mock.patch.object(maximise, "walked", unchanged),
    "outskirts": lambda: mock.patch.object(probes, "outskirts", no_outskirts),
}


def by_exact_filter(model, **options):
    return model, options, lambda fit: ssm.loglik(fit, model=model)


def by_quadrature(problem, **options):
    return problem.model(), options, lambda fit: problem.loglik(ssm.summary(fit)["estimate"])


def shallow_hills():
    """A short volatility series with two maxima, 1.3 nats apart."""
    y = np.loadtxt(ROOT / "tests/fitting/two_hills.txt")

    def functions(rho, sigma):
        return (
            *exact_problems.autoregressive(0, rho, sigma),
            lambda x: pm.Normal("y", 0, pm.math.exp(x / 2)),
        )

    def exact(data, rho, sigma):
        return exact_problems.volatility_loglik(data, 0, rho, sigma)

    box = {"rho": (-0.995, 0.995), "sigma": (0.01, 2)}
    problem = exact_problems.Problem(pd.DataFrame({"y": y / 0.7}), box, functions, exact)
    return by_quadrature(problem)


def plateau():
    """It starts where the level's scale is so small that it has no effect."""
    y = exact_problems.river().data["y"].to_numpy()
    with pm.Model() as model:
        level, noise = pm.LogNormal("level", -6, 1), pm.HalfNormal("noise", 200)
        ssm.StateSpace("s", *exact_problems.river().functions(level, noise), data=y)
    return by_exact_filter(model, filter_type="sqmc")


def cycle():
    rng, t = np.random.default_rng(0), np.arange(200.0)
    y = 1.5 * np.cos(0.9 * t + 1) + signal.lfilter([0.5], [1, -0.5], rng.normal(size=200))
    with pm.Model() as model:
        frequency, parts = pm.Uniform("frequency", 0, np.pi), pm.Normal("parts", 0, 2, shape=2)
        sigma = pm.HalfNormal("sigma")

        def observation(x, t):
            pm.Normal("y", x + parts @ pt.stack([pt.cos(frequency * t), pt.sin(frequency * t)]), 1)

        ssm.StateSpace(
            "s",
            lambda: pm.Normal("x"),
            lambda x: pm.Normal("x", x / 2, sigma),
            observation,
            data=y + rng.normal(size=200),
        )
    return by_exact_filter(model, filter_type="sqmc")


def two_scales():
    """A state's scale and its noise's trade off along a ridge that bends into a plain."""
    data, _ = many_parameters.simulate(2, np.random.default_rng(3))
    return by_exact_filter(many_parameters.build(data), filter_type="bootstrap", n_particles=512)


def initial_values():
    """Only the first row sees the sum of two starting amounts, and a long series is loud."""
    rng = np.random.default_rng(0)
    y = signal.lfilter([1], [1, -0.2], rng.normal(size=1500)) + 0.7 * rng.normal(size=1500)
    y[0] += 10
    with pm.Model() as model:
        amounts, sigma = pm.LogNormal("amounts", 2, 1.5, shape=2), pm.HalfNormal("sigma")
        ssm.StateSpace(
            "s",
            lambda: {"x": amounts.sum()},
            lambda x: pm.Normal("x", 0.2 * x, sigma),
            lambda x: pm.Normal("y", x, 0.7),
            data=y,
            t0=-1,
        )
    return by_exact_filter(model, filter_type="bootstrap", n_particles=1024)


def far_mean():
    """The mean is far outside its prior, and a state near a random walk can stand in for it."""
    rng = np.random.default_rng(0)
    y = 8 + signal.lfilter([1], [1, -0.7], rng.normal(size=80)) + rng.normal(size=80)
    with pm.Model() as model:
        mu, rho, sigma = pm.Normal("mu"), pm.Uniform("rho", -1, 1), pm.HalfNormal("sigma")
        functions = exact_problems.autoregressive(mu, rho, sigma)
        ssm.StateSpace("s", *functions, lambda x: pm.Normal("y", x, 1), data=y)
    return by_exact_filter(model, filter_type="bootstrap")


def product():
    """The mean is a product of two parameters, so the top is a ridge that bends."""
    y = np.random.default_rng(0).normal(3, 2, size=80)
    with pm.Model() as model:
        factors, sigma = pm.Normal("factors", 0, 3, shape=2), pm.HalfNormal("sigma", 3)
        ssm.StateSpace(
            "s",
            lambda: pm.Normal("x"),
            lambda x: pm.Normal("x"),
            lambda x: pm.Normal("y", factors[0] * factors[1] + x, sigma),
            data=y,
        )
    return by_exact_filter(model, filter_type="bootstrap")


PROBLEMS = {
    "regimes": lambda: by_quadrature(exact_problems.regimes()),
    "counts": lambda: by_quadrature(exact_problems.counts()),
    "hills": shallow_hills,
    "plateau": plateau,
    "cycle": cycle,
    "scales": two_scales,
    "initial": initial_values,
    "far mean": far_mean,
    "product": product,
}


def fits(parts, n_seeds):
    for name, make in PROBLEMS.items():
        model, options, exact = make()
        for part in parts:
            for seed in range(n_seeds):
                with PARTS[part]():
                    fit = ssm.fit(model=model, random_seed=seed, progressbar=False, **options)
                outcome = fit["optimizer_result"]
                yield name, part, exact(fit), int(outcome["nfev"]), bool(outcome["success"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--seeds", type=int, default=6)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    parts = dict.fromkeys(["nothing", *arguments.parts])
    columns = ["problem", "off", "loglik", "runs", "success"]
    rows = pd.DataFrame(fits(parts, arguments.seeds), columns=columns)
    rows["regret"] = rows.groupby("problem")["loglik"].transform("max") - rows["loglik"]
    groups = rows.groupby(["off", "problem"], sort=False)
    for title, values in {
        "Misses": groups["regret"].agg(lambda x: (x > MISS).sum()),
        "Median regret": groups["regret"].median().round(3),
        "Successes": groups["success"].sum(),
        "Median evaluations": groups["runs"].median(),
    }.items():
        print(title, values.unstack(sort=False).to_string(), sep="\n", end="\n\n")
