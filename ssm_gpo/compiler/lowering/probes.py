"""A few states drawn from a model, at which compiled code is held against its meaning."""

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.evaluation import sampled
from ssm_gpo.compiler.ir.primitives import spread
from ssm_gpo.compiler.program import Probe, Program, Values

# Values that are valid for most arguments, and at which few mistakes give the right answer.
_ORDINARY = (0.2, 0.8)


def ordinary_values(shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    return rng.uniform(*_ORDINARY, shape)


def draw_probe(program: Program, values: Values, rng: np.random.Generator) -> Probe:
    """The states after one step from the start, at one of the most complete rows."""
    columns = [values[program.columns[name]] for name in program.observation.values]
    gaps = sum(np.isnan(column).reshape(len(column), -1).sum(axis=1) for column in columns)
    row = int(rng.choice(np.flatnonzero(gaps == np.min(gaps))))
    states = {x: np.zeros((Probe.N_PARTICLES, *x.shape)) for x in program.states.values()}
    for sampler in (program.initial, program.transition):
        known = Probe(values, row, states).inputs(program)
        drawn = sampled(sampler.values.values(), known, Probe.N_PARTICLES, rng)
        states = {
            x: spread(Probe.N_PARTICLES, drawn.get(sampler.values[name], states[x]), x.shape)
            for name, x in program.states.items()
        }
    return Probe(values, row, states)
