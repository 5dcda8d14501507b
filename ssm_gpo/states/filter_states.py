"""`filter_states`."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from ssm_gpo._errors import check_count, quoted
from ssm_gpo._types import Array, RandomSeed
from ssm_gpo.compiler.program import Program
from ssm_gpo.filters.particle.filter import Step
from ssm_gpo.filters.particle.resampling import invert_cdf
from ssm_gpo.filters.simulation import Simulator
from ssm_gpo.likelihood.memory import check_memory
from ssm_gpo.runtime.progress import ProgressBar
from ssm_gpo.spec.series import Series
from ssm_gpo.states.ensemble import Ensemble, path_floats


def filter_states(
    params: Any,
    *,
    n_particles: int | None = None,
    draws: int = 1000,
    parameter_draws: int = 30,
    quantiles: Sequence[float] = (0.025, 0.25, 0.5, 0.75, 0.975),
    filter_type: str = "auto",
    model: pm.Model | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """The states at each time given the data up to that time, and the filter's diagnostics.

    Parameters
    ----------
    params : dict or trace
        With a trace, the filters of `parameter_draws` of its draws are pooled.
    n_particles : int, optional
        For each filter: by default 4,096 for a dict and 1,024 for a trace.
    draws : int
        Draws of the states to keep for each time.
    parameter_draws : int
    quantiles : sequence of float
    filter_type : {"auto", "bootstrap", "guided", "sqmc"}
    model : pm.Model, optional
    random_seed : int or Generator, optional
    progressbar : bool

    Returns
    -------
    xarray.Dataset
        Over time. For a state `x`: draws `x`, which are not paths, and `x_mean`, `x_sd` and
        `x_quantile` from all the particles. For an observed `y`: `y_pit`, its one-step-ahead
        probability integral transform, uniform if the model is right, unless `y` cannot be
        drawn from. `loglik` is each row's term of the log-likelihood and `ess` the effective
        sample size, both averaged over the filters.
    """
    draws, levels = check_count("draws", draws), np.array(quantiles, dtype=float, ndmin=1)
    if levels.ndim > 1 or not np.all((levels > 0) & (levels < 1)):
        raise ValueError(f"quantiles must be numbers between 0 and 1, not {quantiles!r}.")
    ensemble = Ensemble(params, check_count("parameter_draws", parameter_draws), model, random_seed)
    n, programs = ensemble.n_particles(n_particles), ensemble.compiled.programs
    n_floats = sum(
        path_floats(p) * (2 * draws * len(p.timeline) + 16 * n * ensemble.size) for p in programs
    )
    check_memory(
        n_floats,
        f"Filtering with {draws:,} draws a row and {n:,} particles",
        "Lower draws or n_particles.",
    )
    for series, _ in ensemble.units():
        _check_names(series)

    parts, done = [], 0
    total = sum(len(program.timeline) for program in programs)
    with (
        ProgressBar("Filtering", total, unit="rows", enabled=progressbar) as bar,
        np.errstate(all="ignore"),
    ):
        for series, program in ensemble.units():
            pool = _Pool(ensemble, program, n, draws, levels)
            filters = [ensemble.steps(program, i, n, filter_type) for i in range(ensemble.size)]
            for row, steps in enumerate(zip(*filters, strict=True)):
                pool.add(row, steps)
                bar.update(done := done + 1)
            parts += pool.datasets(series)
    return ensemble.finish(parts, n_particles=n)


class _Pool:
    """Summarises the particles of all the members, row by row."""

    def __init__(
        self, ensemble: Ensemble, program: Program, n: int, draws: int, levels: Array
    ) -> None:
        self._ensemble, self._program, self._draws, self._levels = ensemble, program, draws, levels
        total = n * ensemble.size
        self._simulator = Simulator(
            program, ensemble.data, ensemble.repeated(n), total, ensemble.generator
        )
        self._states, self._weights = self._simulator.initial(), np.full(total, 1 / total)
        self._rows: dict[tuple[str, str], list[Array]] = defaultdict(list)
        self._diagnostics: list[Array] = []

    def add(self, row: int, steps: Sequence[Step]) -> None:
        program, generator = self._program, self._ensemble.generator
        self._predict(row)
        self._diagnostics.append(np.mean([(step.loglik, step.ess) for step in steps], axis=0))

        weights = np.concatenate([step.weights / step.weights.sum() for step in steps]) / len(steps)
        states = [np.concatenate(parts) for parts in zip(*(s.states for s in steps), strict=True)]
        # Independent picks: evenly spaced ones would fall in step with the Sobol' points.
        picks = invert_cdf(weights, generator.random(self._draws))
        is_alive = weights > 0
        for name, state in zip(program.states, states, strict=True):
            self._rows[name, ""].append(state[picks])
            for suffix, value in _moments(state[is_alive], weights[is_alive], self._levels).items():
                self._rows[name, suffix].append(value)
        self._states, self._weights = program.reset(states), weights

    def _predict(self, row: int) -> None:
        program, states = self._program, self._simulator.advance(self._states, row)
        try:
            predicted = self._simulator.observe(states, row)
        except NotImplementedError:  # A CustomDist with a logp alone.
            return
        for name, draw in zip(program.observation.values, predicted, strict=True):
            observed = self._ensemble.data[program.columns[name]][row]
            pit = _pit(observed, draw, self._weights, self._ensemble.generator)
            self._rows[name, "_pit"].append(pit)

    def datasets(self, series: Series) -> list[xr.Dataset]:
        labels = self._ensemble.labels
        loglik, ess = np.transpose(self._diagnostics)
        parts = [labels.over_time(series, {"loglik": loglik, "ess": ess})]
        for (name, suffix), rows in self._rows.items():
            if suffix == "":
                part = self._ensemble.labelled(series, {name: np.stack(rows, axis=1)})
            elif suffix == "_quantile":
                part = labels.over_time(series, {name: np.stack(rows, axis=1)}, ["quantile"])
                part = part.assign_coords(quantile=self._levels)
            else:
                part = labels.over_time(series, {name: np.stack(rows)})
            parts.append(part.rename({key: f"{key}{suffix}" for key in part.data_vars}))
        return parts


def _moments(state: Array, weights: Array, levels: Array) -> dict[str, Array]:
    mean = np.tensordot(weights, state, 1)
    quantiles = []
    for column in state.reshape(len(state), -1).T:
        order = column.argsort()
        quantiles.append(column[order[invert_cdf(weights[order], levels)]])
    return {
        "_mean": mean,
        "_sd": np.sqrt(np.tensordot(weights, (state - mean) ** 2, 1)),
        "_quantile": np.transpose(quantiles).reshape(len(levels), *mean.shape),
    }


def _pit(observed: Array, draws: Array, weights: Array, generator: np.random.Generator) -> Array:
    """Ties are broken at random, and the observation counts as one draw, so 0 and 1 never occur."""
    below, tied, above = (
        np.tensordot(weights, side, 1)
        for side in (draws < observed, draws == observed, draws > observed)
    )
    tied = tied + weights @ weights
    pit = (below + generator.random(np.shape(observed)) * tied) / (below + tied + above)
    return np.where(np.isnan(observed), np.nan, pit)


def _check_names(series: Series) -> None:
    added = {"loglik", "ess", "quantile", *(f"{name}_pit" for name in series.observed)}
    added |= {f"{name}_{what}" for name in series.states for what in ("mean", "sd", "quantile")}
    if taken := added & series.states.keys():
        raise ValueError(f"filter_states needs {quoted(taken)} for a result. Rename that state.")
