"""The states of one series or unit, pooled over the members of an ensemble."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from ssm_gpo._seeds import child_seed
from ssm_gpo._seeds import generator as make_generator
from ssm_gpo._types import Array
from ssm_gpo.compiler.program import Inputs
from ssm_gpo.filters.base import Pass, Settings, Smoothed, State, ZeroLikelihoodError
from ssm_gpo.filters.selection import Choice
from ssm_gpo.filters.simulation import joined
from ssm_gpo.likelihood.failure import describe_failure, describe_impossible
from ssm_gpo.runtime.progress import ProgressBar
from ssm_gpo.spec.series import Series
from ssm_gpo.states.ensemble import Ensemble, Piece


class Tick:
    """Counts units of work on a progress bar: rows when filtering, and otherwise members."""

    def __init__(self, bar: ProgressBar) -> None:
        self._bar, self._done = bar, 0

    def __call__(self, count: int = 1) -> None:
        self._done += count
        self._bar.update(self._done)


@dataclass
class Estimates:
    """Arrays by name. Draws, quantiles and probabilities have one axis before time."""

    draws: dict[str, Array] = field(default_factory=dict)
    mean: dict[str, Array] = field(default_factory=dict)
    sd: dict[str, Array] = field(default_factory=dict)
    quantile: dict[str, Array] = field(default_factory=dict)
    pit: dict[str, Array] = field(default_factory=dict)
    # The values of a discrete state, and their probabilities.
    probability: dict[str, tuple[Array, Array]] = field(default_factory=dict)
    diagnostics: dict[str, Array] = field(default_factory=dict)
    # Of one unit: each run's state after the last row, and whether those were cut to fit.
    states: list[State] = field(default_factory=list)
    is_thinned: bool = False

    @classmethod
    def of_pieces(cls, parts: Sequence["Estimates"]) -> "Estimates":
        """With the rows of one unit after those of another."""
        axes = {"draws": 1, "mean": 0, "sd": 0, "quantile": 1, "pit": 0, "diagnostics": 0}
        result = cls(**{k: joined([getattr(x, k) for x in parts], axes[k]) for k in axes})  # type: ignore[arg-type]
        for name in (k for k in parts[0].probability if all(k in x.probability for x in parts)):
            tables = [part.probability[name] for part in parts]
            values, filled = np.unique(np.concatenate([own for own, _ in tables])), []
            for own, chances in tables:
                filled.append(np.zeros((len(values), *chances.shape[1:])))
                filled[-1][values.searchsorted(own)] = chances
            result.probability[name] = values, np.concatenate(filled, axis=1)
        return result

    def datasets(self, ensemble: Ensemble, series: Series, levels: Array) -> list[xr.Dataset]:
        labels = ensemble.labels

        def named(suffix: str, arrays: dict[str, Array], **leading: Array) -> xr.Dataset:
            part = labels.over_time(series, arrays, list(leading)).assign_coords(leading)
            return part.rename({key: f"{key}_{suffix}" for key in part.data_vars})

        parts = [labels.over_time(series, self.diagnostics), ensemble.labelled(series, self.draws)]
        parts += [named(suffix, getattr(self, suffix)) for suffix in ("mean", "sd", "pit")]
        parts += [named("quantile", self.quantile, quantile=levels)] if self.quantile else []
        for name, (values, chances) in self.probability.items():
            if not series.states.keys().isdisjoint([f"{name}_value", f"{name}_probability"]):
                continue
            dim = labels.name(series, f"{name}_value")
            parts.append(named("probability", {name: chances}, **{dim: values}))
        return parts


class Engine(ABC):
    """It runs the chosen filter, with `n` particles if it has any, for each member."""

    def __init__(self, piece: Piece, choice: Choice, n: int) -> None:
        self._ensemble, self._series, self._program, self._stream, self._states = piece
        self._choice, self._filter, self._n = choice, choice.filter, n
        # How the paths were smoothed.
        self.method = ""

    @abstractmethod
    def filtered(self, draws: int, levels: Array, tick: Tick) -> Estimates:
        """With `draws` at each row, and the quantiles at `levels`."""

    @abstractmethod
    def smoothed(self, draws: int, summaries: bool, tick: Tick) -> Estimates:
        """With `draws` paths. Unless `summaries` are wanted, it may leave them out."""

    @abstractmethod
    def last_states(self, shares: Array, tick: Tick) -> list[Array]:
        """Each member gives its share of the draws."""

    def thin(self, result: Estimates, n_floats: int) -> Estimates:
        """With states that hold about `n_floats` in all, if they are larger and can be cut."""
        if (size := sum(state.size for state in result.states)) <= n_floats:
            return result
        rng = make_generator(child_seed(self._ensemble.seed, 3, *self._stream))
        each = n_floats // len(result.states)
        states = [self._filter.thinned(state, each, rng) for state in result.states]
        return replace(result, states=states, is_thinned=sum(x.size for x in states) < size)

    def _inputs(self, member: int) -> Inputs:
        return self._program.inputs(self._ensemble.values(member))

    def _settings(self, run: int) -> Settings:
        return Settings(self._n, child_seed(self._ensemble.seed, 1, *self._stream, run))

    def _start(self, member: int, run: int) -> Pass:
        """The first runs are those of the members, and any later ones repeat a member's."""
        state = None if self._states is None else self._states[run]
        return self._filter.start(self._inputs(member), self._settings(run), state)

    def _smooth(self, member: int, n_paths: int, generator: np.random.Generator) -> Smoothed:
        with self._explaining(member):
            inputs, settings = self._inputs(member), self._settings(member)
            smoothed = self._filter.smooth(inputs, settings, n_paths, generator)
        self.method = smoothed.method
        return smoothed

    def _last_laws(self, member: int) -> Any:
        """The laws at the last row alone."""
        n_rows = len(self._program.timeline)
        with self._explaining(member):
            forwards = self._start(member, member)
            forwards.advance(n_rows - 1)
            return forwards.record(n_rows, self._n)

    def _ended(self, passes: Sequence[Pass]) -> Estimates:
        """The diagnostics and the last states of these runs, which have recorded every row."""
        logliks, ess = np.mean([(x.logliks, x.ess) for x in passes[: self._ensemble.size]], axis=0)
        return Estimates(
            diagnostics={"loglik": logliks, "ess": ess}, states=[x.state() for x in passes]
        )

    def _by_state(self, joint: Array) -> dict[str, Array]:
        return dict(zip(self._program.states, self._program.split(joint), strict=True))

    @contextmanager
    def _explaining(self, member: int) -> Iterator[None]:
        """Put the failure of this member's filter in words."""
        try:
            with np.errstate(all="ignore"):
                yield
        except ZeroLikelihoodError as error:
            program, values = self._program, self._ensemble.values(member)
            remedy = "Check the parameters and that observation"
            if error.particles is None:
                cause = describe_impossible(program, values, error.row)
            else:
                states = program.split(error.particles[: program.width].T)
                cause = describe_failure(program, values, error.row, states)
                remedy += ", or raise n_particles"
            raise ValueError(f"The filter failed: {cause} {remedy}.") from None


def pit(observed: Array, draws: Array, generator: np.random.Generator) -> Array:
    """Ties are broken at random, and the observation counts as one draw, so 0 and 1 never occur.

    Both have the rows first, and the draws are on the next axis.
    """
    own = observed[:, None]
    below, tied, above = (x.sum(axis=1) for x in (draws < own, draws == own, draws > own))
    share = (below + generator.random(observed.shape) * (tied + 1)) / (below + tied + above + 1)
    return np.where(np.isnan(observed), np.nan, share)
