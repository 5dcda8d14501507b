"""Run each stage's machine code on one vector of particles, and hold it against its graph.

The code leaves its draws behind, so the graph can be evaluated at the very same ones.
"""

import numpy as np
from scipy.special import logsumexp

from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.evaluation import Reference, sampled
from ssm_gpo.compiler.ir.graph import Node
from ssm_gpo.compiler.native.lanes import WIDTH
from ssm_gpo.compiler.native.unroll import disagreement
from ssm_gpo.compiler.program import Probe
from ssm_gpo.compiler.scheme import Stage
from ssm_gpo.filters.particle.native.kernel import Frame, LoadedStages
from ssm_gpo.filters.particle.native.loop import NORMALISE

# Weights are summed in single precision.
_WEIGHT_ERROR = 1e-5


def check_stages(loaded: LoadedStages) -> None:
    program, computed = loaded.scheme.program, [*loaded.code.hoisted, *loaded.code.tables]
    for probe in program.probes:
        if not sampled(computed, probe.inputs(program), probe.N_PARTICLES).keys() >= {*computed}:
            continue
        for position, stage in enumerate(loaded.scheme.stages()):
            if stage and (subject := _mismatch(loaded, position, stage, probe)):
                raise disagreement(subject)


def _mismatch(loaded: LoadedStages, position: int, stage: Stage, probe: Probe) -> str | None:
    program, row, values = loaded.scheme.program, np.array([probe.row]), probe.values
    lanes = np.arange(WIDTH) % probe.N_PARTICLES
    known = probe.inputs(program) | {node: state[lanes] for node, state in probe.states.items()}
    rows = [values[node][row] for node in program.columns.values()]
    times, lengths = values[program.t][row], values[program.dt]
    rows += [table.at(values, row, times, lengths) for table in loaded.tables]
    frame = Frame(loaded, values, rows, WIDTH, seed=0)
    particles, log_weights = frame.cloud.particles.reshape(-1, WIDTH), frame.cloud.log_weights
    particles[:] = np.hstack([known[x].reshape(WIDTH, -1) for x in probe.states]).T

    shared = loaded.call(position, frame, float(known[program.t]), float(known[program.dt]))
    known |= _by_node(frame.draws, loaded.code.draws[stage])
    states = _by_node(particles, list(probe.states)).values()
    results = [*states, log_weights, np.full(WIDTH, shared)]
    misses = Reference.of(stage.outputs(), known, WIDTH).misses(results).any(axis=1)
    if misses.any():
        return [*map(repr, program.states), "the weights", "the weights"][misses.argmax()]
    total = logsumexp(np.where(log_weights < np.inf, log_weights, -np.inf))
    if total > -np.inf and not np.isclose(
        loaded.call(NORMALISE, frame, 0.0, 0.0), total, atol=_WEIGHT_ERROR
    ):
        return "the sum of the weights"
    return None


def _by_node(scalars: Array, nodes: list[Node]) -> dict[Node, Array]:
    """From one scalar to a row, to arrays with the particles first."""
    parts = np.split(scalars, np.cumsum([node.size for node in nodes]))
    return {x: part.T.reshape(WIDTH, *x.shape) for x, part in zip(nodes, parts, strict=False)}
