"""What identifies a model and its data, so that a checkpoint is resumed by the same job only."""

import hashlib
from collections.abc import Iterable, Mapping

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.graph import Call, Draw, Node, noise_of, toposort, without_rules
from ssm_gpo.compiler.model import CompiledModel
from ssm_gpo.compiler.program import Program
from ssm_gpo.filters.reference import reference_loglik
from ssm_gpo.likelihood.function import Likelihood
from ssm_gpo.likelihood.weights import is_weighted, row_weights

_PROBE_POINTS, _PROBE_PARTICLES, _PROBE_ROWS = 4, 16, 30
# A further run is hardly ever outside the range of so many by more than that range again.
_PROBE_REPEATS = 40
# Rewrites that stabilise an expression change its last digits.
PROBE_TOLERANCE = 1e-9
# Raise this when a change to lowering, or to a sampler, changes the digest or the probes.
LOWERING_VERSION = 3


def data_digest(likelihood: Likelihood) -> str:
    # A table of covariates counts as part of the model, as it does in stored checkpoints.
    tables = {x for program in likelihood.compiled.programs for x in program.tables.values()}
    arrays = [values for node, values in likelihood.data.items() if node not in tables]
    for program in likelihood.compiled.programs:
        timeline = program.timeline
        arrays += [timeline.times, timeline.counts, timeline.lengths]
        arrays += [program.panel.positions] if program.panel else []
        arrays += [row_weights(program)] if is_weighted(program) else []
    # NaN has many bit patterns.
    return _digest(np.nan_to_num(np.asarray(a, "<f8"), nan=np.inf).tobytes() for a in arrays)


def structure_digest(likelihood: Likelihood) -> str:
    """Of the samplers as the user wrote them, which do not depend on the PyMC version."""
    compiled = likelihood.compiled
    names = {node: name for name, node in compiled.parameters.items()}
    parts: list[object] = [(name, node.shape) for name, node in compiled.parameters.items()]
    for program in compiled.programs:
        parts += _samplers(program, names)
        tables = (likelihood.data[node].astype("<f8").tobytes() for node in program.tables.values())
        parts += [_digest(tables)] if program.tables else []
    return _digest(repr(part).encode() for part in parts)


def series_digests(compiled: CompiledModel, number: int) -> dict[str, str]:
    """Of the series with this number, whatever its rows and its table of covariates are.

    Two series are of one model if they agree under every key that both have.
    """
    series, program = compiled.series[number], compiled.programs[number]
    names = {node: name for name, node in compiled.parameters.items()}

    def functions() -> str:
        if series.interpolated is None or series.source is None:
            parts = _samplers(program, names)
        else:
            outputs, symbols = compiled.without_tables(number)
            parts = [program.accumulators, *outputs, *_listing(outputs.values(), names | symbols)]
        return _digest(repr(part).encode() for part in parts)

    def density() -> str:
        parts = _listing([program.observation_density], names | _input_names(program))
        return _digest(repr(part).encode() for part in parts)

    digests = {"functions": program.once("digest", functions, given=())}
    digests["longest step"] = repr(program.timeline.max_length)
    # Where the observation's draws are opaque, as with a logp alone, only the density tells.
    is_opaque = any(x.op == "call" for x in noise_of(program.observation.values.values()))
    if is_opaque and series.interpolated is None:
        gaps = program.row_kinds.gaps
        digests[f"density with gaps in {sorted(gaps)}"] = program.once(
            "density digest", density, given=gaps
        )
    return digests


def _samplers(program: Program, parameters: Mapping[Node, str]) -> list[object]:
    samplers = [program.initial, program.transition, program.observation]
    samplers += [program.proposal.sampler] if program.proposal else []
    names = [name for sampler in samplers for name in sampler.values]
    nodes = without_rules([node for sampler in samplers for node in sampler.values.values()])
    outputs = list(zip(names, nodes, strict=True))
    number = {node: i for i, node in enumerate(toposort(node for _, node in outputs))}
    return [
        program.accumulators,
        *((name, number[node]) for name, node in outputs),
        *_listing((node for _, node in outputs), {**parameters, **_input_names(program)}),
    ]


def _input_names(program: Program) -> dict[Node, str]:
    inputs = {"t": program.t, "dt": program.dt, **program.states, **program.columns}
    return {node: name for name, node in inputs.items()}


def _listing(outputs: Iterable[Node], names: Mapping[Node, str]) -> list[object]:
    """Each node that the outputs need, with the numbers of its inputs."""
    number = {node: i for i, node in enumerate(toposort(without_rules(list(outputs))))}
    return [
        (n.op, n.shape, names.get(n), _detail(n), [number[x] for x in n.inputs]) for n in number
    ]


def probe_values(likelihood: Likelihood, repeat: int = 0) -> list[float]:
    """Densities at a few fixed points. They cover the priors, and code that has no graph.

    Another `repeat` has other random numbers in its filters.
    """
    compiled, natural = likelihood.compiled, likelihood.space.to_natural(_points(likelihood))
    found = prior_probes(likelihood)
    for i in range(_PROBE_POINTS):
        values = likelihood.values({name: x[i] for name, x in natural.items()})
        found.append(compiled.exact_loglik(values))
        seed = i + repeat * _PROBE_POINTS
        for program in compiled.programs:
            found.append(reference_loglik(program, values, _PROBE_PARTICLES, seed, _PROBE_ROWS))
    return np.nan_to_num(found).tolist()


def prior_probes(likelihood: Likelihood) -> list[float]:
    """The first of the probes, which tell the priors and the coordinates."""
    space, points = likelihood.space, _points(likelihood)
    totals = [np.sum(x) for x in space.to_natural(points).values()]
    return np.nan_to_num([*space.log_prior(points, jacobian=True), *totals]).tolist()


def are_plausible(probes: list[float], likelihood: Likelihood) -> bool:
    """Whether these could be the model's, from samplers that use their random numbers otherwise."""
    repeats = np.array([probe_values(likelihood, i) for i in range(_PROBE_REPEATS)])
    low, high = repeats.min(axis=0), repeats.max(axis=0)
    with np.errstate(over="ignore"):
        slack = high - low + PROBE_TOLERANCE * np.abs(high)
        return bool(np.all((probes >= low - slack) & (probes <= high + slack)))


def _points(likelihood: Likelihood) -> Array:
    size = likelihood.space.size
    return np.sin(np.arange(1, _PROBE_POINTS * size + 1)).reshape(_PROBE_POINTS, size)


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
