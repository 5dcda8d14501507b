"""A model's log-likelihood as a function: compiled, with its data, on the chosen filters."""

import functools
import hashlib
import threading
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pymc as pm

from ssm_gpo._errors import check_choice, check_count, warn
from ssm_gpo._seeds import child_seed
from ssm_gpo._types import Array
from ssm_gpo.compiler.model import compile_model
from ssm_gpo.compiler.program import Values
from ssm_gpo.filters.base import RESAMPLERS, Resampling, Run, Settings
from ssm_gpo.filters.selection import choose, settings_of
from ssm_gpo.likelihood.kept_space import default_space
from ssm_gpo.likelihood.memory import check_particles
from ssm_gpo.likelihood.parameter_checks import Bounds
from ssm_gpo.likelihood.shipping import packed, unpacked
from ssm_gpo.likelihood.space import ParameterSpace
from ssm_gpo.likelihood.weights import is_weighted, row_weights, weighted_sum
from ssm_gpo.runtime.workers import available_cores, is_dask, run_tasks
from ssm_gpo.spec.series import check_starts, resolve_model
from ssm_gpo.traces.labels import Labels

# In particle-steps: a smaller batch is over before a second thread has started.
_WORTH_THREADS = 5e5
# A task carries the model through Dask's scheduler, which is slow. So runs go in bundles of about
# so many particle-steps, and in a number of them that two workers can share.
_WORTH_SENDING, _FEWEST_BUNDLES = 5e7, 2
# This many terms give their outer products to about 2%, and more would only cost memory.
_MOST_TERMS = 4096


class Likelihood:
    """The data is as it was when this was made.

    It can be pickled, so it can be an argument of a task for any executor. A worker compiles it
    once, however many tasks it gets.

    `expected_particles` and `expected_runs` say roughly how much work is ahead, which decides
    whether backend="auto" compiles a kernel.
    """

    def __init__(
        self,
        model: pm.Model | None,
        *,
        filter_type: str = "auto",
        backend: str = "auto",
        bounds: Bounds | None = None,
        resampling: str = "systematic",
        ess_threshold: float = 0.5,
        expected_particles: int = 1000,
        expected_runs: int = 1,
        finds_edges: bool = True,
    ) -> None:
        check_choice("resampling", resampling, RESAMPLERS)
        if not 0 <= ess_threshold <= 1:
            raise ValueError(
                f"ess_threshold is a share of the particles, from 0 to 1, not {ess_threshold!r}."
            )
        self.model = resolve_model(model).root
        self.compiled = compile_model(self.model)
        check_starts(self.compiled.series)
        self.data: Values = self.compiled.data()
        self.resampling = Resampling(resampling, ess_threshold)
        programs = self.compiled.programs
        check_particles(programs, expected_particles)
        self.choices = [
            choose(
                program,
                self.data,
                filter_type,
                backend,
                n_particles=expected_particles,
                n_runs=expected_runs * len(programs),
            )
            for program in programs
        ]
        self.n_steps = int(sum(program.timeline.counts.sum() for program in programs))
        self._is_portable = True
        self.options: dict[str, Any] = {
            "filter_type": filter_type,
            "backend": backend,
            "bounds": bounds,
            "resampling": resampling,
            "ess_threshold": ess_threshold,
            "expected_particles": expected_particles,
            "expected_runs": expected_runs,
            "finds_edges": finds_edges,
        }

    @functools.cached_property
    def space(self) -> ParameterSpace:
        bounds, finds_edges = self.options["bounds"], self.options["finds_edges"]
        if finds_edges and not bounds:
            return default_space(self.model, self.compiled, self.data)
        labels = Labels(self.model)
        return ParameterSpace(self.compiled, self.data, labels, bounds, finds_edges=finds_edges)

    def with_pymc_transforms(self) -> "Likelihood":
        """In the coordinates of older traces and checkpoints, which had PyMC's transforms alone."""
        options: dict[str, Any] = {**self.options, "finds_edges": False}
        return Likelihood(self.model, **options)

    def warn_if_slow(self) -> None:
        """Once for a job, however many of its series the kernel could not take."""
        obstacles = dict.fromkeys(choice.obstacle for choice in self.choices if choice.obstacle)
        if obstacles:
            warn(
                "This job runs in NumPy, which can be 20 to 30 times slower than the kernel, "
                f"because {'; and '.join(obstacles)}. The result is as valid. Remove the cause if "
                "you can; backend='numpy' accepts it without this warning."
            )

    @property
    def is_exact(self) -> bool:
        """Whether the value has no Monte Carlo error, so that particles do not matter."""
        return all(choice.traits.is_deterministic for choice in self.choices)

    @property
    def is_unbiased(self) -> bool:
        """Whether the expected value of the likelihood is the model's, as MCMC needs."""
        return all(choice.traits.is_unbiased for choice in self.choices)

    @property
    def is_quasi_random(self) -> bool:
        """Whether the variance falls faster than 1 / particles, as on quasi-random points."""
        noisy = [choice.traits for choice in self.choices if not choice.traits.is_deterministic]
        return bool(noisy) and all(traits.is_quasi_random for traits in noisy)

    @property
    def is_batched(self) -> bool:
        """Whether `terms` takes all its points in one call, which no worker would speed up."""
        return all(choice.traits.is_batched for choice in self.choices)

    @property
    def is_native(self) -> bool:
        """Whether the filters release the GIL, so that threads help."""
        return all(choice.backend == "numba" for choice in self.choices)

    @property
    def is_weighted(self) -> bool:
        """Whether a unit of a panel stands for another number of units than one."""
        return any(map(is_weighted, self.compiled.programs))

    @property
    def n_observations(self) -> float:
        """Observed scalars that are not missing, each as many times as its unit's weight."""
        count = sum(np.sum(~np.isnan(self.data[x])) for x in self.compiled.observed.values())
        for program in self.compiled.programs:
            for name in program.observation.values:
                is_seen = ~np.isnan(self.data[program.columns[name]])
                count += np.sum(is_seen.T @ row_weights(program))
        return int(count) if count % 1 == 0 else float(count)

    def settings(self) -> dict[str, str]:
        return settings_of(self.choices)

    def with_data(self, replacements: Values) -> "Likelihood":
        """The same for other observations, with the same gaps. The copy stays in this process."""
        other = object.__new__(Likelihood)
        vars(other).update(vars(self), data={**self.data, **replacements}, _is_portable=False)
        return other

    def values(self, parameters: Mapping[str, Array]) -> Values:
        return self.compiled.values(self.data, parameters)

    def runs(
        self,
        parameters: Sequence[Mapping[str, Array]],
        n_particles: int,
        seeds: Sequence[int],
        *,
        executor: Executor | None = None,
        cores: int | None = None,
    ) -> list[list[Run]]:
        """For each set of natural values and its seed, one run for each series."""
        n_particles = check_count("n_particles", n_particles)
        check_particles(self.compiled.programs, n_particles)
        count = len(self.choices)
        tasks = [
            (i, point, n_particles, child_seed(seed, i))
            for point, seed in zip(parameters, seeds, strict=True)
            for i in range(count)
        ]
        work = len(parameters) * self.n_steps * n_particles
        is_worth = self.is_native and not self.is_exact and work >= _WORTH_THREADS
        threads = (cores or available_cores()) if is_worth else 1
        size = _bundle_size(len(tasks), work) if is_dask(executor) else 1
        bundles = [(self, tasks[start : start + size]) for start in range(0, len(tasks), size)]
        done = run_tasks(_run_bundle, bundles, executor=executor, threads=threads)
        results = [run for bundle in done for run in bundle]
        return [results[start : start + count] for start in range(0, len(results), count)]

    def total(self, parameters: Mapping[str, Array], runs: Sequence[Run]) -> float:
        """The log-likelihood, from one run of each series. The weights of units count in it."""
        logliks = (
            float(weighted_sum(run.rows, row_weights(program)))
            if is_weighted(program)
            else run.loglik
            for run, program in zip(runs, self.compiled.programs, strict=True)
        )
        return self.compiled.exact_loglik(self.values(parameters)) + sum(logliks)

    def terms_by_series(
        self,
        natural: Mapping[str, Array],
        n_particles: int,
        seeds: Sequence[int],
        *,
        executor: Executor | None = None,
        cores: int | None = None,
    ) -> list[Array]:
        """For parameters with a leading axis: each series' rows, and then the exact terms."""
        nodes = {node: natural[name] for name, node in self.compiled.parameters.items()}
        if self.is_batched:
            parts = [
                choice.filter.row_logliks(program, self.data, nodes, len(seeds))
                for choice, program in zip(self.choices, self.compiled.programs, strict=True)
            ]
        else:
            parameters = [{name: x[i] for name, x in natural.items()} for i in range(len(seeds))]
            runs = self.runs(parameters, n_particles, seeds, executor=executor, cores=cores)
            parts = [
                np.reshape([series[k].rows for series in runs], (len(runs), len(program.timeline)))
                for k, program in enumerate(self.compiled.programs)
            ]
        return [*parts, self.compiled.exact_terms(self.data, nodes, len(seeds))]

    def terms(
        self,
        points: Array,
        n_particles: int,
        seeds: Sequence[int],
        *,
        executor: Executor | None = None,
        cores: int | None = None,
    ) -> Array:
        """The same side by side, at unconstrained points; -inf outside the priors' support.

        Neighbours are summed if there are very many. Such sums are still uncorrelated. A term is
        that of one unit, whatever its weight.
        """
        natural = self.space.to_natural(points)
        inside = np.flatnonzero(self.space.natural_log_prior(natural.values()) > -np.inf)
        natural, seeds = (
            {k: x[inside] for k, x in natural.items()},
            [seeds[i] for i in inside.tolist()],
        )
        found = np.hstack(
            self.terms_by_series(natural, n_particles, seeds, executor=executor, cores=cores)
        )
        if len(self.term_starts) < found.shape[1]:
            found = np.add.reduceat(found, self.term_starts, axis=1)
        terms = np.full((len(points), found.shape[1]), -np.inf)
        terms[inside] = found
        return terms

    @functools.cached_property
    def term_starts(self) -> Array:
        """Where each sum of neighbouring terms begins. In a panel none spans two units."""
        programs = self.compiled.programs
        firsts = np.cumsum([0, *(len(program.timeline) for program in programs)])
        total = firsts[-1] + self.compiled.exact_graph.size
        starts = [np.arange(0, total, -(-total // _MOST_TERMS))]
        for first, panel in zip(firsts, (program.panel for program in programs), strict=False):
            if panel is not None:
                own = [first + rows.start for rows in panel.rows.values()]
                starts += [firsts, np.array(own), np.arange(firsts[-1], total)]
        return np.unique(np.concatenate(starts))

    @functools.cached_property
    def _pickled(self) -> tuple[str, bytes]:
        row_kinds = [program.row_kinds for program in self.compiled.programs]
        payload = packed((self.model, self.options, row_kinds))
        return hashlib.sha256(payload).hexdigest(), payload

    def __reduce__(self) -> tuple[Any, ...]:
        if not self._is_portable:
            raise TypeError("A likelihood with replaced data cannot be sent to a worker.")
        return _restore, self._pickled


def _bundle_size(n_runs: int, work: float) -> int:
    n_bundles = max(int(work / _WORTH_SENDING), _FEWEST_BUNDLES)
    return max(-(-n_runs // (n_bundles + n_bundles % _FEWEST_BUNDLES)), 1)


def _run_bundle(likelihood: Likelihood, tasks: Sequence[tuple[Any, ...]]) -> list[Run]:
    return [_run_series(likelihood, *task) for task in tasks]


def _run_series(
    likelihood: Likelihood,
    series: int,
    parameters: Mapping[str, Array],
    n_particles: int,
    seed: int,
) -> Run:
    choice, values = likelihood.choices[series], likelihood.values(parameters)
    program, is_exact = likelihood.compiled.programs[series], choice.traits.is_deterministic
    settings = Settings(1 if is_exact else n_particles, seed, likelihood.resampling)
    run = choice.filter.run_series(program, values, settings)
    return run._replace(min_ess=np.inf) if is_exact and run.min_ess else run


_RESTORED: dict[str, Likelihood] = {}
_RESTORE_LOCK = threading.Lock()
_MAX_RESTORED = 8


def _restore(token: str, payload: bytes) -> Likelihood:
    with _RESTORE_LOCK:
        if token not in _RESTORED:
            if len(_RESTORED) >= _MAX_RESTORED:
                del _RESTORED[next(iter(_RESTORED))]
            model, options, row_kinds = unpacked(payload)
            compile_model(model, row_kinds)
            _RESTORED[token] = Likelihood(model, **options)
            _RESTORED[token]._pickled = token, payload
        return _RESTORED[token]
