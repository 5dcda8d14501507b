"""What a particle filter keeps for the functions on states."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple, Protocol

from ssm_gpo._types import Array
from ssm_gpo.compiler.program import Values


class History(NamedTuple):
    """The particles at some consecutive rows, before accumulators are reset."""

    # Over rows, the scalars of the state, and particles.
    particles: Array
    # Over rows and particles; empty in a sample, whose weights are equal. They need not sum to one.
    weights: Array
    # Each particle's place in the row before. It means nothing in a sample.
    ancestors: Array
    # Over all rows of the series, and known as far as the filter has come.
    logliks: Array
    ess: Array


class Paths(NamedTuple):
    """Draws given all the data, over paths, rows and the scalars of the state."""

    states: Array
    # For each row, the number of distinct particles that the paths pass through.
    distinct: Array
    ess: Array
    method: str


class ZeroWeightError(Exception):
    """Its arguments are the row at which no weight was left, and the scalars by particles there."""


class Particles(Protocol):
    """Use it under `np.errstate(all="ignore")`: discarded particles may hold anything."""

    # The floats that `paths` holds for each particle, over the whole series.
    @property
    def history_floats(self) -> int: ...

    def record(
        self, values: Values, n: int, seed: int, spans: Iterable[range], kept: int
    ) -> Iterator[History]:
        """One run, with a sample of `kept` particles for each row of these increasing spans."""

    def paths(self, values: Values, n: int, seed: int, n_paths: int) -> Paths: ...
