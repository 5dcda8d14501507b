"""States from a filter whose laws are samples, such as particles."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ssm_gpo._errors import quoted, warn
from ssm_gpo._seeds import child_seed, generator
from ssm_gpo._types import Array
from ssm_gpo.filters.base import Pass, Smoothed
from ssm_gpo.filters.simulation import Simulator
from ssm_gpo.likelihood.failure import describe_row, has_collapsed
from ssm_gpo.likelihood.memory import check_memory, memory_limit
from ssm_gpo.runtime.workers import available_cores, run_tasks
from ssm_gpo.states.diversity import REPLICATES, WINDOW, Diversity
from ssm_gpo.states.engine import Engine, Estimates, Tick, pit
from ssm_gpo.states.frequencies import Frequencies

# Fewer distinct particles than this at some time cannot describe a distribution.
_ENOUGH_PARTICLES = 40
# The members share a sample of this many times one filter's particles. Which parameters were drawn
# then matters more than the sample does.
_POOLED_FILTERS = 4
# The sample of a few rows at a time has so many floats, which bounds the memory.
_SPAN_FLOATS = 2**20


class BySamples(Engine):
    def filtered(self, draws: int, levels: Array, tick: Tick) -> Estimates:
        ensemble, program, rng = self._ensemble, self._program, self._ensemble.generator
        kept = min(self._n, -(-_POOLED_FILTERS * self._n // ensemble.size))
        total, n_rows = kept * ensemble.size, len(program.timeline)
        length = max(1, _SPAN_FLOATS // (total * program.width))
        spans = [range(row, min(row + length, n_rows)) for row in range(0, n_rows, length)]
        simulator = Simulator(program, ensemble.data, ensemble.repeated(kept), total, rng)
        if self._states is None:
            states = simulator.initial()
        else:
            drawn = [self._filter.draw(own, kept, rng) for own in self._states[: ensemble.size]]
            states = program.split(np.concatenate(drawn))
        parts, tables = [], Frequencies(self._discrete(), n_rows)
        pits, passes = defaultdict(list), self._passes()
        for span, samples in zip(spans, self._samples(passes, spans, kept), strict=True):
            pooled, predicted = np.concatenate(samples, axis=2), []
            for row, sample in zip(span, pooled, strict=True):
                predicted.append(simulator.observe_if_possible(simulator.advance(states, row), row))
                states = program.reset(program.split(sample.T))
                tick()
            for column in zip(*predicted, strict=True):
                name, values = column[0][0], np.stack([x for _, x in column])
                pits[name].append(pit(ensemble.data[program.columns[name]][span], values, rng))
            picks = rng.integers(total, size=(len(span), 1, draws))
            quantiles = np.sort(pooled, axis=2)[..., (levels * total).astype(int)]
            parts.append((np.take_along_axis(pooled, picks, 2), quantiles, *_moments(pooled, 2)))
            tables.add(span, self._by_state(pooled.transpose(2, 0, 1)))
        picked, quantiles, mean, sd = map(np.concatenate, zip(*parts, strict=True))
        joint = picked.transpose(2, 0, 1), mean, sd, quantiles.transpose(2, 0, 1)
        result = self._estimates(self._ended(passes), joint, tables)
        result.pit = {name: np.concatenate(rows) for name, rows in pits.items()}
        return result

    def smoothed(self, draws: int, summaries: bool, tick: Tick) -> Estimates:
        ensemble, n_rows, results = self._ensemble, len(self._program.timeline), []
        n_floats = self._n * self._filter.smoothing_floats(self._inputs(0))
        request = f"Smoothing {n_rows:,} rows with {self._n:,} particles"
        check_memory(n_floats, request, "Lower n_particles, or smooth a part of the series.")

        def smooth(member: int, share: int) -> Smoothed:
            return self._smooth(
                member, share, generator(child_seed(self._settings(member).seed, 0))
            )

        # Each thread holds a history. Together they get a quarter of the memory.
        threads = min(self._threads, memory_limit() // max(32 * n_floats, 1))
        for paths in run_tasks(smooth, list(enumerate(ensemble.shares(draws))), threads=threads):
            self._note_collapse(paths.ess)
            results.append(paths)
            tick()
        self._warn_of_few_paths(np.sum([x.distinct for x in results], axis=0), draws)
        joint, tables = (
            np.concatenate([x.paths for x in results]),
            Frequencies(self._discrete(), n_rows),
        )
        tables.add(range(n_rows), self._by_state(joint))
        return self._estimates(Estimates(), (joint, *_moments(joint, 0)), tables)

    def last_states(self, shares: Array, tick: Tick) -> list[Array]:
        n_rows, rng, parts = len(self._program.timeline), self._ensemble.generator, []
        (samples,) = self._samples(
            self._passes(), [range(max(n_rows - WINDOW, 0), n_rows)], self._n
        )
        for sample, share in zip(samples, shares, strict=True):
            parts.append(sample[-1].T[rng.integers(self._n, size=share)])
            tick()
        return self._program.split(np.concatenate(parts))

    @property
    def _threads(self) -> int:
        return available_cores() if self._choice.backend == "numba" else 1

    @property
    def _members(self) -> list[int]:
        """The member of each run. The first is run again, to judge the diversity."""
        repeats = 0 if self._program.is_noiseless else REPLICATES - 1
        return [*range(self._ensemble.size), *[0] * repeats]

    def _passes(self) -> list[Pass]:
        return [self._start(member, run) for run, member in enumerate(self._members)]

    def _samples(self, passes: list[Pass], spans: list[range], size: int) -> Iterator[list[Array]]:
        """For each of these increasing spans of rows, every member's sample."""
        n_members, diversity = self._ensemble.size, Diversity()

        def sample(member: int, forwards: Pass, span: range) -> Array:
            with self._explaining(member):
                forwards.advance(span.start)
                return forwards.record(span.stop, size)

        for span in spans:
            tasks = [(*pair, span) for pair in zip(self._members, passes, strict=True)]
            samples = list(run_tasks(sample, tasks, threads=self._threads))
            own, again = samples[:n_members], samples[n_members:]
            if again:
                diversity.add([own[0], *again])
            if span is spans[-1]:
                self._note_collapse(np.min([x.ess for x in passes[:n_members]], axis=0))
                self._warn_of_lost_diversity(diversity, spans[0].start)
            yield own

    def _estimates(self, base: Estimates, joint: Sequence[Array], tables: Frequencies) -> Estimates:
        """With the draws, means, deviations and perhaps quantiles of all the scalars."""
        arrays = zip(("draws", "mean", "sd", "quantile"), map(self._by_state, joint), strict=False)
        return replace(base, probability=tables.probabilities(), **dict[str, Any](arrays))

    def _discrete(self) -> list[str]:
        return [name for name in self._program.states if self._series.is_count(name)]

    def _note_collapse(self, ess: Array) -> None:
        for row in np.flatnonzero(has_collapsed(ess, self._n))[:1]:
            where = describe_row(self._program, self._ensemble.data, row)
            self._ensemble.collapses.setdefault(self._program.name, where)

    def _warn_of_lost_diversity(self, diversity: Diversity, first_row: int) -> None:
        program, is_lost = self._program, diversity.is_lost()
        if is_lost.any():
            names = [name for name, flags in self._by_state(is_lost).items() if flags.any()]
            times = program.timeline.index[first_row + np.flatnonzero(is_lost.any(axis=1))]
            warn(
                f"The particles of {program.name!r} have lost their diversity in {quoted(names)}, "
                f"between {times[0]} and {times[-1]}: independent runs disagree. The numbers are "
                "wrong there, and bands too narrow. If a state is constant, or nearly so, make it "
                "a parameter. Otherwise raise n_particles."
            )

    def _warn_of_few_paths(self, distinct: Array, draws: int) -> None:
        too_few = np.flatnonzero(distinct < min(_ENOUGH_PARTICLES, draws / 4))
        if too_few.size and not self._program.is_noiseless:
            index = self._program.timeline.index
            warn(
                f"The paths of {self._program.name!r}, drawn by {self.method}, have collapsed "
                f"between {index[too_few[0]]} and {index[too_few[-1]]}: all {draws:,} pass through "
                f"as few as {distinct.min()} particles, so bands there are not reliable. Raise "
                "n_particles."
            )


def _moments(sample: Array, axis: int) -> tuple[Array, Array]:
    return sample.mean(axis=axis), sample.std(axis=axis)
