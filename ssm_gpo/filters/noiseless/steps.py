"""The steps of all units, one unit after another, in chunks that bound the memory."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.loop import SKIPPED, Schedule
from ssm_gpo.compiler.program import Program

# Up to so many steps, the chunks are kept from one call to the next. That is about 20 MB.
_KEPT_STEPS = 2**18


class Entries(NamedTuple):
    """Where a table is evaluated: at these rows and times, in the units with these numbers."""

    rows: Array
    times: Array
    units: Array


class Chunk(NamedTuple):
    schedule: Schedule
    # For each stage. One that the chunk never runs has a single entry all the same.
    entries: list[Entries]
    # The units that have steps in it, and the rows that end in it.
    units: slice
    rows: slice


class Steps:
    """A single series counts as one unit. Units are numbered in the order of their rows."""

    def __init__(self, program: Program, chunk_steps: int) -> None:
        self.timeline = timeline = program.timeline
        own = program.panel.timelines if program.panel else {0: timeline}
        self.positions, self.n_rows = (
            np.array(list(own), float),
            np.array([*map(len, own.values())]),
        )
        self.last_rows = np.cumsum(self.n_rows) - 1
        starts = np.array([x.start for x in own.values()], float)
        self.starts = Entries(self.last_rows + 1 - self.n_rows, starts, np.arange(len(own)))
        self.chunk_steps = min(chunk_steps, timeline.n_steps)
        self.n_chunks = -(-timeline.n_steps // chunk_steps)
        self._edges = np.append(0, timeline.step_ends[self.last_rows])
        self._kept: dict[int, Chunk] = {}

    def __iter__(self) -> Iterator[Chunk]:
        return map(self.chunk, range(self.n_chunks))

    def chunk(self, number: int) -> Chunk:
        chunk = self._kept.get(number) or self._cut(number * self.chunk_steps)
        if self.timeline.n_steps <= _KEPT_STEPS:
            self._kept[number] = chunk
        return chunk

    def _cut(self, first: int) -> Chunk:
        timeline = self.timeline
        stop = min(first + self.chunk_steps, timeline.n_steps)
        first_row, last_row = timeline.step_ends.searchsorted([first, stop - 1], "right")
        first_unit, last_unit = self.last_rows.searchsorted([first_row, last_row])
        edges = self._edges[first_unit : last_unit + 2].clip(first, stop) - first
        units = np.arange(first_unit, last_unit + 1).repeat(np.diff(edges))

        span, rows = slice(first_row, last_row + 1), np.arange(first_row, last_row + 1)
        times, moves = timeline.times[span], timeline.counts[span] > 0
        ends, observes = timeline.step_ends[span], np.ones(len(rows), bool)
        if len(rows) < stop - first or ends[-1] > stop:
            # Some of the rows have sub-steps.
            n_steps = np.diff(ends.clip(max=stop), prepend=first)
            remaining = ends.repeat(n_steps) - np.arange(first + 1, stop + 1)
            times = times.repeat(n_steps) - remaining * timeline.lengths[span].repeat(n_steps)
            rows, moves, observes = rows.repeat(n_steps), moves.repeat(n_steps), remaining == 0

        numbers, entries = np.full((stop - first, 2), SKIPPED), []
        for stage, is_run in enumerate([moves, observes]):
            n_runs = np.count_nonzero(is_run)
            chosen = slice(None) if n_runs == len(rows) else np.flatnonzero(is_run)
            numbers[chosen, stage] = np.arange(n_runs)
            chosen = chosen if n_runs else slice(1)
            entries.append(Entries(rows[chosen], times[chosen], units[chosen]))
        ended = slice(first_row, last_row + int(observes[-1]))
        return Chunk(Schedule(edges, numbers), entries, slice(first_unit, last_unit + 1), ended)
