"""What identifies a model and its data, so that a checkpoint is resumed by the same job only."""

import hashlib
import itertools
from collections.abc import Iterable

import numpy as np

from ssm_gpo._seeds import generator
from ssm_gpo.compiler.graph import Call, Draw, Node, toposort
from ssm_gpo.filters.base import Resampling
from ssm_gpo.filters.selection import particle_filter
from ssm_gpo.inference.likelihood import Likelihood

_PROBE_POINTS, _PROBE_PARTICLES, _PROBE_ROWS = 4, 16, 30


def data_digest(likelihood: Likelihood) -> str:
    arrays = list(likelihood.data.values())
    for program in likelihood.compiled.programs:
        timeline = program.timeline
        arrays += [timeline.times, timeline.counts, timeline.lengths]
    # NaN has many bit patterns.
    return _digest(np.nan_to_num(np.asarray(a, "<f8"), nan=np.inf).tobytes() for a in arrays)


def structure_digest(likelihood: Likelihood) -> str:
    """Of the samplers as the user wrote them, which do not depend on the PyMC version."""
    compiled = likelihood.compiled
    names = {node: name for name, node in compiled.parameters.items()}
    parts: list[object] = [(name, node.shape) for name, node in compiled.parameters.items()]
    for program in compiled.programs:
        inputs = {"t": program.t, "dt": program.dt, **program.states, **program.columns}
        names |= {node: name for name, node in inputs.items()}
        samplers = [program.initial, program.transition, program.observation]
        samplers += [program.proposal.sampler] if program.proposal else []
        order = toposort(node for sampler in samplers for node in sampler.values.values())
        number = {node: i for i, node in enumerate(order)}
        parts += [
            program.accumulators,
            *((k, number[v]) for s in samplers for k, v in s.values.items()),
        ]
        parts += [
            (n.op, n.shape, names.get(n), _detail(n), [number[x] for x in n.inputs]) for n in order
        ]
    return _digest(repr(part).encode() for part in parts)


def probe_values(likelihood: Likelihood) -> list[float]:
    """Densities at a few fixed points. They cover the priors, and code that has no graph."""
    space, compiled = likelihood.space, likelihood.compiled
    points = np.sin(np.arange(1, _PROBE_POINTS * space.size + 1)).reshape(_PROBE_POINTS, -1)
    natural = space.to_natural(points)
    found = [*space.log_prior(points, jacobian=True), *(np.sum(x) for x in natural.values())]
    for i in range(_PROBE_POINTS):
        values = likelihood.values({name: x[i] for name, x in natural.items()})
        found.append(compiled.exact_loglik(values))
        for program in compiled.programs:
            bootstrap = particle_filter(program, likelihood.data, "bootstrap")
            steps = bootstrap.steps(values, _PROBE_PARTICLES, generator(i), Resampling())
            with np.errstate(all="ignore"):
                logliks = [step.loglik for step in itertools.islice(steps, _PROBE_ROWS)]
            found.append(sum(value for value in logliks if np.isfinite(value)))
    return np.nan_to_num(found).tolist()


def _detail(node: Node) -> object:
    if isinstance(node.attribute, np.ndarray):
        return _digest([node.attribute.astype("<f8").tobytes()])
    if isinstance(node.attribute, Draw):
        return node.attribute.distribution
    return node.attribute.name if isinstance(node.attribute, Call) else node.attribute


def _digest(parts: Iterable[bytes]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(len(part).to_bytes(8, "little") + part)
    return digest.hexdigest()
