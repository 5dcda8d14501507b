"""What a particle filter keeps of its rows, and the state that it carries."""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.filters.base import Filter, Pass, State
from ssm_gpo.filters.particle.resampling import stratified

# A state is not thinned to fewer particles than this, which could no longer describe a law.
_FEWEST_KEPT = 128


class History(NamedTuple):
    """The particles at some consecutive rows, before accumulators are reset."""

    # Over rows, the scalars of the state, and particles.
    particles: Array
    # Over rows and particles; empty in a sample, whose weights are equal. They need not sum to one.
    weights: Array
    # Each particle's place in the row before. It means nothing in a sample.
    ancestors: Array

    @classmethod
    def empty(cls, n_rows: int, width: int, n: int, size: int | None) -> "History":
        """For a sample of `size`; or, if that is None, for all `n` particles."""
        weights = np.empty(0 if size else (n_rows, n))
        ancestors = np.empty(size or (n_rows, n), np.uint32)
        return cls(np.empty((n_rows, width, size or n)), weights, ancestors)


class ParticlePass(Pass):
    """Its state has a column for each particle: the weight, and then the scalars."""

    @abstractmethod
    def history(self, stop: int, size: int | None) -> History:
        """As `record`. With `size=None` it has all the particles, with weights and ancestors."""

    def record(self, stop: int, size: int) -> Array:
        return self.history(stop, size).particles


class ParticleStates(Filter):
    """A filter whose state is that of a `ParticlePass`."""

    def draw(self, state: State, size: int, generator: np.random.Generator) -> Array:
        return sample_of(state, size, generator)

    def thinned(self, state: State, n_floats: int, generator: np.random.Generator) -> State:
        n = max(n_floats // len(state), _FEWEST_KEPT)
        return with_count(state, min(n, state.shape[1]), generator)


def as_state(weights: Array, particles: Array) -> State:
    """`particles` has a scalar to a row. If they are all alike, as with no noise, one is kept."""
    state = np.vstack([weights, particles])
    return state[:, :1].copy() if np.all(state == state[:, :1]) else state


def sample_of(state: State, size: int, generator: np.random.Generator) -> Array:
    """Equally weighted particles, with the scalars on the last axis."""
    return state[1:, stratified(state[0], generator, size)].T


def with_count(state: State, n: int, generator: np.random.Generator) -> State:
    """The state itself, or resampled if it has another number of particles than `n`."""
    if state.shape[1] == n:
        return state
    return np.vstack([np.ones(n), sample_of(state, n, generator).T])
