"""What a filter gives the functions on states, for one series and all members of an ensemble."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
import xarray as xr

from ssm_gpo._types import Array
from ssm_gpo.filters.simulation import joined
from ssm_gpo.spec.series import Series
from ssm_gpo.states.ensemble import Ensemble

# Called once for each unit of work: a row when filtering, and otherwise a member.
Tick = Callable[[], None]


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


class Engine(Protocol):
    # How paths are smoothed.
    method: str

    def filtered(self, draws: int, levels: Array, tick: Tick) -> Estimates: ...

    def smoothed(self, draws: int, tick: Tick) -> Estimates: ...

    def last_states(self, shares: Array, tick: Tick) -> list[Array]:
        """Each member gives its share of the draws."""


def pit(observed: Array, draws: Array, generator: np.random.Generator) -> Array:
    """Ties are broken at random, and the observation counts as one draw, so 0 and 1 never occur.

    Both have the rows first, and the draws are on the next axis.
    """
    own = observed[:, None]
    below, tied, above = (x.sum(axis=1) for x in (draws < own, draws == own, draws > own))
    share = (below + generator.random(observed.shape) * (tied + 1)) / (below + tied + above + 1)
    return np.where(np.isnan(observed), np.nan, share)
