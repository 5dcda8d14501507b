"""The forward and the backward algorithm as plain loops, compiled by Numba.

`gradient.py` has the formulas of the second, and `recursion.py` has the first in NumPy.
"""

import math
from typing import NamedTuple

from ssm_gpo.compiler.native.calling import Floats, Integer, Integers
from ssm_gpo.filters.exact import Counted, Steps, Strided

# A backward variable may be as large as the inverse of its state's probability, and that overflows
# for the smallest floats. So it is carried times this.
SCALE = 2.0**-128
# A state of probability zero sets no such bound. With this one, no slope becomes infinite.
CEILING = 1e200


class Links(NamedTuple):
    n_states: Integer
    n_moves: Integer
    sources: Integers
    targets: Integers


class History(NamedTuple):
    """If it `is_kept`: the probabilities over points, steps and states, before and after a move."""

    is_kept: Integer
    before: Floats
    predicted: Floats
    # After the last step, over points and states. The others are the next step's `before`.
    last: Floats


def recurse(
    steps: Steps,
    links: Links,
    masses: Strided,
    densities: Strided,
    probabilities: Floats,
    spare: Floats,
    history: History,
) -> None:
    size = links.n_states
    for point in range(steps.n_points):
        own = point * size
        for step in range(steps.n_steps):
            taped = (point * steps.n_steps + step) * size
            if history.is_kept:
                for k in range(size):
                    history.before[taped + k] = probabilities[own + k]
            if steps.moves[step]:
                at = point * masses.by_point + step * masses.by_step
                for k in range(size):
                    spare[k], probabilities[own + k] = probabilities[own + k], 0.0
                for move in range(links.n_moves):
                    flow = spare[links.sources[move]] * masses.values[at + move]
                    probabilities[own + links.targets[move]] += flow
            if history.is_kept:
                for k in range(size):
                    history.predicted[taped + k] = probabilities[own + k]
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
        if history.is_kept:
            for k in range(size):
                history.last[own + k] = probabilities[own + k]


def reverse(
    steps: Steps,
    counted: Counted,
    links: Links,
    masses: Strided,
    densities: Strided,
    history: History,
    backward: Floats,
    spare: Floats,
    masses_bar: Floats,
    densities_bar: Floats,
) -> None:
    """Take the `backward` variables over the steps, and add to the tables of derivatives."""
    size = links.n_states
    for point in range(steps.n_points):
        if counted.weights[point] == 0.0:
            continue
        own = point * size
        for step in range(counted.n_steps[point] - 1, -1, -1):
            taped = (point * steps.n_steps + step) * size
            if steps.observes[step]:
                at = point * densities.by_point + step * densities.by_step
                loglik = steps.logliks[point * steps.n_steps + step]
                is_last = step == steps.n_steps - 1
                filtered, first = (history.last, own) if is_last else (history.before, taped + size)
                for k in range(size):
                    if history.predicted[taped + k] > 0:
                        smoothed = filtered[first + k] * backward[own + k]
                        densities_bar[at + k] += smoothed * (1 / SCALE)
                        backward[own + k] = smoothed / history.predicted[taped + k]
                    elif densities.values[at + k] == -math.inf:
                        backward[own + k] = 0.0
                    else:
                        ratio = min(math.exp(densities.values[at + k] - loglik), CEILING)
                        backward[own + k] = max(min(ratio * backward[own + k], CEILING), -CEILING)
            if steps.moves[step]:
                at = point * masses.by_point + step * masses.by_step
                for k in range(size):
                    spare[k], backward[own + k] = backward[own + k], 0.0
                for move in range(links.n_moves):
                    source, mass = links.sources[move], masses.values[at + move]
                    chance, later = history.before[taped + source], spare[links.targets[move]]
                    # A flow that has underflowed plays no part in the likelihood.
                    if chance * mass > 0 or chance == 0 or mass == 0:
                        masses_bar[at + move] += chance * later * (1 / SCALE)
                        backward[own + source] += mass * later
