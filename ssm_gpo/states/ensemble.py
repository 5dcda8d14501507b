"""What the functions on states share: a model at one or many values of its parameters."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from ssm_gpo._errors import check_count, quoted, warn
from ssm_gpo._seeds import child_seed, generator, resolve_seed
from ssm_gpo._types import Array, RandomSeed
from ssm_gpo.compiler.ir.graph import Node
from ssm_gpo.compiler.model import CompiledModel, compile_model
from ssm_gpo.compiler.program import Program, Values
from ssm_gpo.filters.base import State
from ssm_gpo.filters.selection import Choice, settings_of
from ssm_gpo.likelihood.params import read_draws, read_point, with_estimates_for_gaps
from ssm_gpo.spec.series import Series, check_starts, resolve_model
from ssm_gpo.traces.labels import Labels, as_declared

# Filters for a single value of the parameters, and for each of many.
_PARTICLES_ALONE, _PARTICLES_EACH = 4096, 1024


class Ensemble:
    """A dict is one member. A trace gives `size` members spread evenly through its posterior."""

    def __init__(
        self,
        params: Any,
        size: int | None,
        model: pm.Model | None,
        random_seed: RandomSeed,
        *,
        goes_on: bool = False,
    ) -> None:
        """If it `goes_on` from earlier rows, it must be told where by `resume`."""
        model = resolve_model(model)
        self.compiled, self.labels = compile_model(model), Labels(model)
        if not goes_on:
            check_starts(self.compiled.series)
        self.data, self.seed = self.compiled.data(), resolve_seed(random_seed)
        self.generator, self._given_seed = generator(child_seed(self.seed, 0)), self.seed
        draws = read_draws(model, params)
        if not draws:
            draws = {k: x[None, None] for k, x in read_point(model, params).items()}
        self.sample_shape = next(iter(draws.values())).shape[:2] if draws else (1, 1)
        count = int(np.prod(self.sample_shape))
        draws = with_estimates_for_gaps(model, params, draws)
        self.size = count if size is None else min(size, count)
        picks = ((np.arange(self.size) + 0.5) * count / self.size).astype(int)
        self.draws = {k: x.reshape(count, *x.shape[2:])[picks] for k, x in draws.items()}
        # Where each series' particles first collapsed, and the filters that ran.
        self.collapses: dict[str, str] = {}
        self.choices: list[Choice] = []
        # For each series, by the position of a unit: the states in which its runs ended before.
        self._states: Sequence[Mapping[int | None, list[State]]] = [{}] * len(self.compiled.series)

    def resume(
        self,
        compiled: CompiledModel,
        states: Sequence[Mapping[int | None, list[State]]],
        n_calls: int,
    ) -> None:
        """Go on from the `states` after `n_calls` earlier calls, over the rows of `compiled`."""
        self.compiled, self.data, self._states = compiled, compiled.data(), states
        # With the same seed, each particle would get the same noise in every call.
        self.seed = child_seed(self._given_seed, 2, n_calls)
        self.generator = generator(child_seed(self.seed, 0))

    def all_series(self) -> list[tuple[Series, Program]]:
        return list(zip(self.compiled.series, self.compiled.programs, strict=True))

    @property
    def n_pieces(self) -> int:
        return sum(len(x.panel.timelines) if x.panel else 1 for x in self.compiled.series)

    def pieces(self, series: Series, program: Program) -> Iterator["Piece"]:
        """The series itself, or each unit of a panel."""
        number = self.compiled.programs.index(program)
        if series.panel is None:
            yield Piece(self, series, program, (number,), self._states[number].get(None))
            return
        for position, (own, data) in zip(
            series.panel.timelines, program.pieces(self.data), strict=True
        ):
            ensemble = copy.copy(self)
            ensemble.data = dict(data)
            states = self._states[number].get(position)
            yield Piece(ensemble, series.of_unit(position), own, (number, position), states)

    def n_particles(self, requested: int | None) -> int:
        default = _PARTICLES_ALONE if self.size == 1 else _PARTICLES_EACH
        return default if requested is None else check_count("n_particles", requested)

    def shares(self, draws: int) -> Array:
        """How many of `draws` each member gives."""
        return np.diff(np.arange(self.size + 1) * draws // self.size)

    def repeated(self, counts: Array | int) -> dict[Node, Array]:
        """The parameters with each member repeated, for a simulator."""
        return {
            x: self.draws[k].repeat(counts, axis=0) for k, x in self.compiled.parameters.items()
        }

    def values(self, member: int) -> Values:
        return self.compiled.values(self.data, {k: x[member] for k, x in self.draws.items()})

    def labelled(
        self,
        series: Series,
        paths: Mapping[str, Array],
        shape: tuple[int, ...] = (1, -1),
    ) -> xr.Dataset:
        """Paths of states and observations, with the draws arranged as chains."""
        arrays = {
            name: as_declared(path, series.is_count(name)).reshape(*shape, *path.shape[1:])
            for name, path in paths.items()
        }
        return self.labels.over_time(series, arrays, ("chain", "draw"))

    def finish(self, parts: list[xr.Dataset], **attrs: Any) -> xr.Dataset:
        for where in self.collapses.values():
            warn(
                f"A filter collapsed to one particle {where}, so "
                "the states near that time are too certain. Raise n_particles."
            )
        merged = xr.merge(parts, compat="no_conflicts", join="exact")
        attrs |= settings_of(self.choices) if self.choices else {}
        return merged.assign_attrs(random_seed=self._given_seed, parameter_draws=self.size, **attrs)


class Piece(NamedTuple):
    """One series or unit, with an ensemble whose data is its own. `stream` is for its seeds."""

    ensemble: Ensemble
    series: Series
    program: Program
    stream: tuple[int, ...]
    # The state from which each run goes on. With None they start from `initial`.
    states: list[State] | None


def warn_of_invalid(paths: Mapping[str, Array]) -> None:
    bad = [np.isnan(path).reshape(len(path), -1).any(axis=1) for path in paths.values()]
    if np.any(bad):
        names = [name for name, flags in zip(paths, bad, strict=True) if flags.any()]
        warn(
            f"{np.any(bad, axis=0).sum()} of {np.size(bad[0])} draws reached invalid arguments of "
            f"a distribution, and hold NaN in {quoted(names)}. Check the model and the parameters."
        )


def path_floats(program: Program) -> int:
    """Scalars in one row of states and observations."""
    return sum(node.size for node in (program.states | program.observation.values).values())
