"""The plainest run that a program has, whichever filter was chosen for it.

It is the bootstrap filter in NumPy, whose particles are the model's own states.
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from ssm_gpo._seeds import generator
from ssm_gpo.compiler.program import Inputs, Program, Values
from ssm_gpo.filters.base import Resampling, Settings
from ssm_gpo.filters.particle.filter import ParticleFilter, Step
from ssm_gpo.filters.particle.variants import particles
from ssm_gpo.filters.selection import Choice, build


def reference_steps(program: Program, values: Values, n: int, seed: int) -> Iterator[Step]:
    """`n` particles after each row of a series or a unit. Use it under `np.errstate`."""
    engine = particles(program, native=False)
    assert isinstance(engine, ParticleFilter)
    return engine.steps(Inputs(values, program.timeline), n, generator(seed), Resampling())


def reference_loglik(program: Program, values: Values, n: int, seed: int, n_rows: int) -> float:
    """Of the first `n_rows` rows of the first unit. Checkpoints store it, so it must not change.

    No particle can be drawn from `pm.Flat`, so with that it is the Kalman filter's, of all rows.
    """
    if program.flat_draws:
        return build(program, "kalman", native=False).run_series(program, values, Settings()).loglik
    steps = reference_steps(*next(program.pieces(values)), n, seed)
    with np.errstate(all="ignore"):
        logliks = [step.loglik for step in itertools.islice(steps, n_rows)]
    return sum(value for value in logliks if np.isfinite(value))


def was_quasi_random(choices: Sequence[Choice]) -> bool:
    """What a job assumed whose checkpoint does not say. It credited one filter alone."""
    return all(choice.filter_type == "sqmc" for choice in choices)
