"""States from a filter whose laws are normal. Several members make a mixture of normals."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from ssm_gpo._errors import warn
from ssm_gpo._types import Array
from ssm_gpo.compiler.program import split
from ssm_gpo.filters.kalman.smoothing import Normal
from ssm_gpo.states.engine import Engine, Estimates, Tick

# Bisection then leaves a billionth of the distance between the members' own quantiles.
_HALVINGS = 30


class ByNormals(Engine):
    def filtered(self, draws: int, levels: Array, tick: Tick) -> Estimates:
        ensemble, program, rng = self._ensemble, self._program, self._ensemble.generator
        (laws, ended), moments, predictions, drawn = self._all_laws(), [], [], []
        for (filtered, predicted), share in zip(laws, ensemble.shares(draws), strict=True):
            moments.append(_moments(filtered))
            predictions.append(_moments(predicted))
            drawn.append(np.stack([law.draws(share, rng) for law in filtered], axis=1))
        means, spreads = np.swapaxes(moments, 0, 1)
        result = self._estimates(np.concatenate(drawn), means, spreads, means[:, -1])
        result.quantile = self._by_state(_quantiles(means, spreads, levels))
        result.diagnostics = ended.diagnostics
        columns = {name: program.columns[name] for name in program.observation.values}
        by_column = (split(x, list(columns.values())) for x in np.swapaxes(predictions, 0, 1))
        for (name, column), mean, spread in zip(columns.items(), *by_column, strict=True):
            chances = ndtr((ensemble.data[column] - mean) / spread).mean(axis=0)
            # Their normal scores must be finite.
            result.pit[name] = chances.clip(np.finfo(float).tiny, np.nextafter(1, 0))
        for _ in program.timeline.times:
            tick()
        return result

    def smoothed(self, draws: int, tick: Tick) -> Estimates:
        results = []
        for member, share in enumerate(self._ensemble.shares(draws)):
            own = self._smooth(member, share, self._ensemble.generator)
            results.append((*own.marginals, own.paths))
            tick()
        means, spreads, paths = zip(*results, strict=True)
        return self._estimates(np.concatenate(paths), np.array(means), np.array(spreads), means)

    def last_states(self, shares: Array, tick: Tick) -> list[Array]:
        drawn = []
        for member, share in enumerate(shares):
            last = self._last_laws(member)[0][0]
            if last.flat.any():
                raise ValueError(self._undetermined("there is no forecast"))
            drawn.append(last.draws(share, self._ensemble.generator))
            tick()
        return self._program.split(np.concatenate(drawn))

    def _estimates(self, draws: Array, means: Array, spreads: Array, final: ArrayLike) -> Estimates:
        """`final` has the means that no more data will come for."""
        if np.isnan(final).any():
            warn(self._undetermined("some states are NaN"))
        mean = means.mean(axis=0)
        spread = np.sqrt(np.mean(spreads**2 + np.nan_to_num(means - mean) ** 2, axis=0))
        return Estimates(self._by_state(draws), self._by_state(mean), self._by_state(spread))

    def _undetermined(self, effect: str) -> str:
        return (
            f"The data do not determine all of the flat start of {self._program.name!r}, so "
            f"{effect}. Give those states a proper distribution in initial."
        )


def _moments(laws: Sequence[Normal]) -> Array:
    return np.swapaxes([law.moments() for law in laws], 0, 1)


def _quantiles(means: Array, spreads: Array, levels: Array) -> Array:
    """Of an equal mixture over the first axis."""
    quantiles = []
    for level in levels:
        own = means + spreads * ndtri(level)
        low, high = own.min(axis=0), own.max(axis=0)
        for _ in range(_HALVINGS if len(means) > 1 else 0):
            middle = (low + high) / 2
            below = np.where(spreads > 0, ndtr((middle - means) / spreads), middle >= means)
            is_past = below.mean(axis=0) >= level
            low, high = np.where(is_past, low, middle), np.where(is_past, middle, high)
        quantiles.append(high)
    return np.array(quantiles)
