"""The forward and backward recursions over the stages of a chain of counts, in NumPy.

Two vectors go forward. `kept` has the probability of each state by the paths that never left the
range. `left` has that of the other paths, which are held at the range's edge. Both are divided by
the likelihood of the kept paths, so the sum of `left` is the loss: the share by which that
likelihood is too low, if the edge explains the data as well as the counts beyond it.

Every array has the units of a panel on its first axis. A table has the steps on its second. Either
has length one if the table does not change along it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.structure.counts import Stage

# If a source's listed moves fall short of probability one by less than this, that is rounding.
ROUNDING = 1e-9
# A smaller probability counts as having left the range. So the loss shows if the data favour states
# whose probabilities underflow, and the backward recursion cannot overflow.
LEAST_PROBABILITY = 1e-280


class Progress(NamedTuple):
    """What the forward recursion carries, and changes in place."""

    kept: Array
    left: Array
    # The largest loss at any row so far.
    losses: Array
    # One if any probability has left the range, and otherwise zero.
    has_left: Array

    @classmethod
    def of(cls, kept: Array) -> "Progress":
        """With nothing lost."""
        return cls(kept, np.zeros(kept.shape), np.zeros(len(kept)), np.zeros(len(kept)))


class Stretch(NamedTuple):
    """Some consecutive steps, with their tables."""

    # Over units and steps: whether there is a transition, and whether a row is then observed.
    moves: Array
    observes: Array
    # A table for each stage, and the table of the observation's log density at each state.
    masses: list[Array]
    densities: Array


class Recursion:
    """Over one list of stages. The cases of all stages, one after another, make up a `tape`."""

    def __init__(self, stages: Sequence[Stage]) -> None:
        self.stages = stages
        # Where the sources of each stage begin, and the joint states that the last one reaches.
        self.bounds = np.cumsum([0, *(x.n_sources for x in stages), stages[-1].n_targets])
        self.n_cases = int(self.bounds[-1])

    def forward(self, stretch: Stretch, before: Progress, after: Progress) -> tuple[Array, Array]:
        """The log-likelihood of each step, and its tape of kept probabilities.

        `after` gets the result. It is `before` itself, unless the stages are those of the start.
        """
        logliks, tape = (
            np.zeros(stretch.moves.shape),
            np.zeros((*stretch.moves.shape, self.n_cases)),
        )
        for step in range(stretch.moves.shape[1]):
            if (units := stretch.moves[:, step]).any():
                masses = [at_step(table, step) for table in stretch.masses]
                tape[:, step] = self.move(masses, before, after, units)
            if (units := stretch.observes[:, step]).any():
                logliks[:, step] = weigh(after, at_step(stretch.densities, step), units)
        return logliks, tape

    def move(self, masses: list[Array], before: Progress, after: Progress, units: Array) -> Array:
        """One transition of the `units` that are flagged. It gives the tape."""
        tape, kept, left = [], before.kept.copy(), before.left
        for stage, mass in zip(self.stages, masses, strict=True):
            tape.append(kept)
            size, edges, chances = stage.n_targets, stage.edges, mass[:, stage.entries]
            flows, astray = (x[:, stage.sources] * chances for x in (kept, left))
            if len(edges):
                listed = _sums(chances, stage.sources, stage.n_sources)[:, stage.sources[edges]]
                unlisted = np.where(listed < 1 - ROUNDING, 1 - listed, 0.0)
                astray[:, edges] += (kept + left)[:, stage.sources[edges]] * unlisted
            arrived = _sums(flows, stage.targets + size * stage.leaves, 2 * size)
            kept, left = arrived[:, :size], arrived[:, size:] + _sums(astray, stage.targets, size)
        dropped = np.where(kept < LEAST_PROBABILITY, kept, 0.0)
        kept, left = kept - dropped, left + dropped
        after.kept[units], after.left[units] = kept[units], left[units]
        after.has_left[units & left.any(axis=1)] = 1
        return np.hstack([*tape, kept])

    def backward(self, stretch: Stretch, tape: Array, after: Array, before: Array) -> list[Array]:
        """The derivatives of the log-likelihood by the stretch's masses, and then by its densities.

        `after` has the smoothed probabilities of the states after the stretch, times the weights of
        the units, and `before` gets those before it. They are one array, except at the start.
        """
        *by_mass, by_density = (np.zeros(x.shape) for x in (*stretch.masses, stretch.densities))
        for step in reversed(range(stretch.moves.shape[1])):
            if (units := stretch.observes[:, step]).any():
                _add_at_step(by_density, step, after * units[:, None])
            if not (units := stretch.moves[:, step]).any():
                continue
            *sources, predicted = self.layers(tape[:, step])
            # For each case, its smoothed probability over its probability on the tape.
            ratios = np.where(units[:, None] & (predicted > 0), after / predicted, 0.0)
            for k, stage in reversed(list(enumerate(self.stages))):
                onward = np.where(stage.leaves, 0.0, ratios[:, stage.targets])
                slopes = sources[k][:, stage.sources] * onward
                _add_at_step(by_mass[k], step, _sums(slopes, stage.entries, stage.n_entries))
                chances = at_step(stretch.masses[k], step)[:, stage.entries]
                ratios = _sums(chances * onward, stage.sources, stage.n_sources)
            before[units] = (sources[0] * ratios)[units]
        return [*by_mass, by_density]

    def in_full(self, masses: list[Array]) -> list[Array]:
        """With all the entries of each stage, even if they are the same."""
        pairs = zip(masses, self.stages, strict=True)
        return [np.broadcast_to(x, (*x.shape[:2], stage.n_entries)) for x, stage in pairs]

    def layers(self, tape: Array) -> list[Array]:
        """The sources of each stage, and then the joint states."""
        return np.split(tape, self.bounds[1:-1], axis=-1)


def weigh(progress: Progress, densities: Array, units: Array) -> Array:
    """Bayes' rule for the `units` that are flagged. It gives the log of the divisor."""
    kept, left = progress.kept, progress.left
    peak = np.where(kept > 0, densities, -np.inf).max(axis=1, keepdims=True)
    factors = np.exp(densities - peak)
    joint = np.where(kept > 0, kept * factors, 0.0)
    total = joint.sum(axis=1, keepdims=True)
    astray = np.where(left > 0, left * factors / total, 0.0)
    is_possible = peak > -np.inf
    # A row that is impossible within the range may be possible beyond it.
    doubts = np.where(progress.has_left, np.inf, 0.0)
    losses = np.where(is_possible[:, 0], astray.sum(axis=1), doubts)
    progress.losses[units] = np.maximum(progress.losses, losses)[units]
    kept[units] = np.where(is_possible, joint / total, 0.0)[units]
    # A loss above one is on record, and following it further could overflow.
    left[units] = np.where(is_possible & (losses[:, None] <= 1), astray, 0.0)[units]
    return np.where(units, np.where(is_possible, peak + np.log(total), -np.inf)[:, 0], 0.0)


def at_step(table: Array, step: int) -> Array:
    return table[:, step % table.shape[1]]


def _add_at_step(table: Array, step: int, terms: Array) -> None:
    at_step(table, step)[:] += terms if len(table) == len(terms) else terms.sum(axis=0)


def _sums(terms: Array, places: Array, size: int) -> Array:
    """For each unit, the sum of the `terms` that belong to each of `size` places."""
    if len(terms) > 1:
        places = (places + size * np.arange(len(terms))[:, None]).ravel()
    return np.bincount(places, terms.ravel(), len(terms) * size).reshape(-1, size)
