"""No random model is taken for a structure that it does not have.

Each has three states. Whichever filters accept it must agree with a plain simulation in NumPy that
shares nothing with the compiler, and what a proof calls linear must be linear in that simulation.
"""

import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from oracles import one_series
from scipy import stats
from scipy.special import logsumexp

import ssm_gpo as ssm
from ssm_gpo._errors import NotApplicableError
from ssm_gpo.compiler.model import compile_model
from ssm_gpo.compiler.structure.conditional import linear_part

NAMES, DATA, PATHS = "abc", [0.4, -0.3, 0.9], 200_000
# Of two states, by NumPy or by PyTensor; and the arguments in which each is not jointly linear.
TERMS = [
    (lambda _, u, v: 0.6 * u, lambda u, v: False),
    (lambda _, u, v: (u - v) / 2, lambda u, v: False),
    (lambda _, u, v: 0.3 + 0 * u, lambda u, v: False),
    (lambda m, u, v: m.sin(u) + 0.4 * v, lambda u, v: u),
    (lambda m, u, v: m.where(v > 0, u, -u / 2), lambda u, v: v),
    (lambda _, u, v: u * v / 4, lambda u, v: u and v),
]
TERM_ODDS = [0.3, 0.3, 0.1, 0.1, 0.1, 0.1]
NOISES = {
    "normal": (lambda name: pm.Normal(name), lambda rng: rng.normal(size=PATHS)),
    "student": (lambda name: pm.StudentT(name, nu=5), lambda rng: rng.standard_t(5, PATHS)),
    "coin": (lambda name: pm.Bernoulli(name, 0.3), lambda rng: rng.random(PATHS) < 0.3),
    "none": (lambda name: 0.0, lambda rng: 0.0),
}


class Recipe:
    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.is_finite, self.is_counted = seed % 5 == 0, seed % 5 == 1
        odds = [0, 0, 0.8, 0.2] if self.is_finite else [0.7, 0.1, 0.1, 0.1]
        self.noises = rng.choice(list(NOISES), 3, p=odds)
        self.terms = [(TERMS[rng.choice(6, p=TERM_ODDS)], rng.permutation(3)[:2]) for _ in range(4)]
        # A state that sets the scale, and a draw that two states share.
        self.scalers = [rng.integers(3) if rng.random() < 0.15 else None for _ in range(4)]
        self.sources = [0, 1, rng.choice([2, 0], p=[0.8, 0.2])]

    def law(self, module, k, states):
        (term, _), (i, j) = self.terms[k]
        scale = 0.7 if self.scalers[k] is None else 1 + module.tanh(states[self.scalers[k]]) / 2
        return term(module, states[i], states[j]), scale

    def moved(self, module, states, noises):
        laws = (self.law(module, k, states) for k in range(3))
        return [
            mean + scale * noises[k] for (mean, scale), k in zip(laws, self.sources, strict=True)
        ]

    def model(self):
        def initial():
            return {name: 0.5 if self.is_finite else pm.Normal(name) for name in NAMES}

        def transition(a, b, c):
            noises = [NOISES[kind][0](f"e{k}") for k, kind in enumerate(self.noises)]
            return dict(zip(NAMES, self.moved(pt, (a, b, c), noises), strict=True))

        def observation(a, b, c):
            mean, scale = self.law(pt, 3, (a, b, c))
            pm.Logistic("y", mean, scale) if self.is_counted else pm.Normal("y", mean, scale)

        return one_series(initial, transition, observation, DATA)

    def simulated_loglik(self):
        rng, logs = np.random.default_rng(0), 0.0
        states = np.full((3, PATHS), 0.5) if self.is_finite else rng.normal(size=(3, PATHS))
        for y in DATA:
            states = self.moved(np, states, [NOISES[kind][1](rng) for kind in self.noises])
            law = stats.logistic if self.is_counted else stats.norm
            logs = logs + law.logpdf(y, *self.law(np, 3, states))
        total = logsumexp(logs) - np.log(PATHS)
        return total, np.exp(logs - total).std() / np.sqrt(PATHS)

    def is_linear_in(self, flags):
        bent = [bends(*(flags[i] for i in pair)) for (_, bends), pair in self.terms]
        return not any(bent) and not any(k is not None and flags[k] for k in self.scalers)


def accepted(seed):
    recipe, names = Recipe(seed), []
    model, (exact, error) = recipe.model(), recipe.simulated_loglik()
    for name in ("kalman", "forward", "rao-blackwell", "laplace"):
        options = {"model": model, "filter_type": name, "backend": "numpy", "n_particles": 2000}
        try:
            with warnings.catch_warnings(action="ignore", category=ssm.SSMWarning):
                values = np.array([ssm.loglik({}, random_seed=k, **options) for k in range(12)])
        except NotApplicableError:
            continue
        names.append(name)
        allowed = 5 * np.hypot(error, values.std(ddof=1) / np.sqrt(12)) + 1e-9
        assert logsumexp(values) - np.log(12) == pytest.approx(exact, abs=allowed), (seed, name)
    if "rao-blackwell" in names:
        linear = linear_part(compile_model(model).programs[0]).names
        assert recipe.is_linear_in([name in linear for name in NAMES]), seed
    return names


def test_random_models_get_only_filters_that_are_right_for_them():
    names = [name for seed in range(40) for name in accepted(seed)]
    counts = dict(zip(*np.unique(names, return_counts=True), strict=True))
    assert len(counts) == 4 and max(counts.values()) < 35, counts
