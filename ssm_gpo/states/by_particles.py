"""States from a particle filter."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ssm_gpo._errors import quoted, warn
from ssm_gpo._seeds import child_seed
from ssm_gpo._types import Array
from ssm_gpo.filters.particle.history import History, Particles, Paths, ZeroWeightError
from ssm_gpo.filters.simulation import Simulator
from ssm_gpo.likelihood.failure import describe_failure, describe_row, has_collapsed
from ssm_gpo.likelihood.memory import check_memory, memory_limit
from ssm_gpo.runtime.workers import run_tasks
from ssm_gpo.states.diversity import REPLICATES, WINDOW, Diversity
from ssm_gpo.states.engine import Estimates, Tick, pit
from ssm_gpo.states.ensemble import Piece
from ssm_gpo.states.frequencies import Frequencies

# Fewer distinct particles than this at some time cannot describe a distribution.
_ENOUGH_PARTICLES = 40
# The members share a sample of this many times one filter's particles. Which parameters were drawn
# then matters more than the sample does.
_POOLED_FILTERS = 4
# The sample of a few rows at a time has so many floats, which bounds the memory.
_SPAN_FLOATS = 2**20

T = TypeVar("T")


class ByParticles:
    def __init__(self, piece: Piece, engine: Particles, n: int, threads: int) -> None:
        self._ensemble, self._series, self._program, self._stream = piece
        self._filter, self._n, self._threads, self.method = engine, n, threads, ""
        self._kept = min(n, -(-_POOLED_FILTERS * n // piece.ensemble.size))

    def filtered(self, draws: int, levels: Array, tick: Tick) -> Estimates:
        ensemble, program, rng = self._ensemble, self._program, self._ensemble.generator
        total, n_rows = self._kept * ensemble.size, len(program.timeline)
        length = max(1, _SPAN_FLOATS // (total * program.width))
        spans = [range(row, min(row + length, n_rows)) for row in range(0, n_rows, length)]
        simulator = Simulator(program, ensemble.data, ensemble.repeated(self._kept), total, rng)
        states, parts, tables = simulator.initial(), [], Frequencies(self._discrete(), n_rows)
        pits = defaultdict(list)
        for span, histories in zip(spans, self._samples(spans, self._kept), strict=True):
            pooled, predicted = np.concatenate([x.particles for x in histories], axis=2), []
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
        result = self._estimates(joint, tables)
        result.pit = {name: np.concatenate(rows) for name, rows in pits.items()}
        averages = np.mean([(x.logliks, x.ess) for x in histories], axis=0)
        result.diagnostics["loglik"], result.diagnostics["ess"] = averages
        return result

    def smoothed(self, draws: int, tick: Tick) -> Estimates:
        ensemble, n_rows, results = self._ensemble, len(self._program.timeline), []
        n_floats = self._n * self._filter.history_floats
        request = f"Smoothing {n_rows:,} rows with {self._n:,} particles"
        check_memory(n_floats, request, "Lower n_particles, or smooth a part of the series.")

        def smooth(member: int, share: int) -> Paths:
            return self._filter.paths(ensemble.values(member), self._n, self._seed(member), share)

        # Each thread holds a history. Together they get a quarter of the memory.
        threads = min(self._threads, memory_limit() // (32 * n_floats))
        for paths in self._each(smooth, list(enumerate(ensemble.shares(draws))), threads):
            self._note_collapse(paths.ess)
            results.append(paths)
            tick()
        self.method = results[0].method
        self._warn_of_few_paths(np.sum([x.distinct for x in results], axis=0), draws)
        joint, tables = (
            np.concatenate([x.states for x in results]),
            Frequencies(self._discrete(), n_rows),
        )
        tables.add(range(n_rows), self._by_state(joint))
        return self._estimates((joint, *_moments(joint, 0)), tables)

    def last_states(self, shares: Array, tick: Tick) -> list[Array]:
        n_rows, rng, parts = len(self._program.timeline), self._ensemble.generator, []
        (histories,) = self._samples([range(max(n_rows - WINDOW, 0), n_rows)], self._n)
        for history, share in zip(histories, shares, strict=True):
            parts.append(history.particles[-1].T[rng.integers(self._n, size=share)])
            tick()
        return self._program.split(np.concatenate(parts))

    def _samples(self, spans: Sequence[range], kept: int) -> Iterator[list[History]]:
        """For each span, every member's sample. The first is run again, to judge the diversity."""
        ensemble, diversity = self._ensemble, Diversity()
        repeats = 0 if self._program.is_noiseless else REPLICATES - 1
        members = [*range(ensemble.size), *[0] * repeats]
        runs = [
            self._filter.record(ensemble.values(member), self._n, self._seed(i), spans, kept)
            for i, member in enumerate(members)
        ]
        for span in spans:
            tasks = [(member, run) for member, run in zip(members, runs, strict=True)]
            histories = list(self._each(lambda _, run: next(run), tasks, self._threads))
            own, again = histories[: ensemble.size], histories[ensemble.size :]
            if again:
                diversity.add([x.particles for x in (own[0], *again)])
            if span is spans[-1]:
                self._note_collapse(np.min([x.ess for x in own], axis=0))
                self._warn_of_lost_diversity(diversity, spans[0].start)
            yield own

    def _each(self, work: Callable[..., T], tasks: list[tuple], threads: int) -> Iterator[T]:
        """The first argument of each task is a member."""

        def explained(member: int, *arguments: object) -> T:
            try:
                with np.errstate(all="ignore"):
                    return work(member, *arguments)
            except ZeroWeightError as error:
                program, (row, particles) = self._program, error.args
                states = program.split(particles[: program.width].T)
                cause = describe_failure(program, self._ensemble.values(member), row, states)
                raise ValueError(
                    f"The filter failed: {cause} Check the parameters and that observation, or "
                    "raise n_particles."
                ) from None

        return run_tasks(explained, tasks, threads=threads)

    def _estimates(self, joint: Sequence[Array], tables: Frequencies) -> Estimates:
        """From the draws, means, deviations and perhaps quantiles of all the scalars."""
        arrays = zip(("draws", "mean", "sd", "quantile"), map(self._by_state, joint), strict=False)
        return replace(Estimates(probability=tables.probabilities()), **dict[str, Any](arrays))

    def _seed(self, run: int) -> int:
        return child_seed(self._ensemble.seed, 1, *self._stream, run)

    def _by_state(self, joint: Array) -> dict[str, Array]:
        return dict(zip(self._program.states, self._program.split(joint), strict=True))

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
