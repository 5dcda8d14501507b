"""The recursion of `ForwardFilter` as plain loops, compiled by Numba."""

import math
from typing import NamedTuple

from ssm_gpo.compiler.native.calling import Floats, Integer, Integers
from ssm_gpo.filters.exact import Steps, Strided


class Links(NamedTuple):
    n_states: Integer
    n_moves: Integer
    sources: Integers
    targets: Integers


def recurse(
    steps: Steps,
    links: Links,
    masses: Strided,
    densities: Strided,
    probabilities: Floats,
    spare: Floats,
) -> None:
    size = links.n_states
    for point in range(steps.n_points):
        own = point * size
        for step in range(steps.n_steps):
            if steps.moves[step]:
                at = point * masses.by_point + step * masses.by_step
                for k in range(size):
                    spare[k], probabilities[own + k] = probabilities[own + k], 0.0
                for move in range(links.n_moves):
                    flow = spare[links.sources[move]] * masses.values[at + move]
                    probabilities[own + links.targets[move]] += flow
            if steps.observes[step]:
                at = point * densities.by_point + step * densities.by_step
                peak, total = -math.inf, 0.0
                for k in range(size):
                    if probabilities[own + k] > 0:
                        peak = max(peak, densities.values[at + k])
                for k in range(size):
                    if probabilities[own + k] > 0:
                        probabilities[own + k] *= math.exp(densities.values[at + k] - peak)
                        total += probabilities[own + k]
                for k in range(size):
                    probabilities[own + k] /= total
                steps.logliks[point * steps.n_steps + step] += peak + math.log(total)
