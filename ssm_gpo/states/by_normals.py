"""States from a filter whose laws are normal. Several members make a mixture of normals."""

import numpy as np
from scipy.special import ndtr

from ssm_gpo._errors import warn
from ssm_gpo._types import Array
from ssm_gpo.compiler.program import split
from ssm_gpo.states.engine import Engine, Estimates, Tick
from ssm_gpo.states.mixture import mixture_moments, mixture_quantiles


class ByNormals(Engine):
    def filtered(self, draws: int, levels: Array, tick: Tick) -> Estimates:
        ensemble, program, passes, n_rows = (
            self._ensemble,
            self._program,
            [],
            len(self._program.timeline),
        )
        # Each row's draws lie together, since that is how they are made.
        drawn, moments, predictions = np.empty((n_rows, program.width, draws)), [], []
        parts = np.split(drawn, ensemble.shares(draws).cumsum()[:-1], axis=2)
        for member, part in enumerate(parts):
            with self._explaining(member):
                passes.append(self._start(member, member))
                laws = passes[-1].record(n_rows, 0)
            laws.states.draw(part, ensemble.generator)
            moments.append(laws.states.moments())
            predictions.append(laws.predicted)
        tick(n_rows)

        means, sds = np.swapaxes(moments, 0, 1)
        self._warn_if_flat(means[:, -1])
        result = self._ended(passes)
        result.draws = self._by_state(drawn.transpose(2, 0, 1))
        result.mean, result.sd = map(self._by_state, mixture_moments(means, sds))
        result.quantile = self._by_state(mixture_quantiles(means, sds, levels))
        columns = {name: program.columns[name] for name in program.observation.values}
        by_column = (split(x, list(columns.values())) for x in np.swapaxes(predictions, 0, 1))
        for (name, column), mean, sd in zip(columns.items(), *by_column, strict=True):
            chances = ndtr((ensemble.data[column] - mean) / sd).mean(axis=0)
            # Their normal scores must be finite.
            result.pit[name] = chances.clip(np.finfo(float).tiny, np.nextafter(1, 0))
        return result

    def smoothed(self, draws: int, summaries: bool, tick: Tick) -> Estimates:
        shares, moments = self._ensemble.shares(draws), []
        # Each row's draws lie together, since that is how they are made.
        drawn = np.empty((len(self._program.timeline), self._program.width, draws))
        paths = drawn.transpose(2, 0, 1)
        for member, part in enumerate(np.split(paths, shares.cumsum()[:-1])):
            own = self._smooth(member, len(part), self._ensemble.generator)
            part[:] = own.paths
            moments += [own.marginals()] if summaries else []
            tick()
        self._warn_if_flat(paths[shares.cumsum() - 1])
        result = Estimates(self._by_state(paths))
        if summaries:
            means, sds = np.swapaxes(moments, 0, 1)
            result.mean, result.sd = map(self._by_state, mixture_moments(means, sds))
        return result

    def last_states(self, shares: Array, tick: Tick) -> list[Array]:
        drawn = np.empty((1, self._program.width, shares.sum()))
        for member, part in enumerate(np.split(drawn, shares.cumsum()[:-1], axis=2)):
            last = self._last_laws(member).states
            if last.flat.any():
                raise ValueError(self._undetermined("there is no forecast"))
            last.draw(part, self._ensemble.generator)
            tick()
        return self._program.split(drawn[0].T)

    def _warn_if_flat(self, final: Array) -> None:
        """`final` has values of the states that no more data will come for."""
        if np.isnan(final).any():
            warn(self._undetermined("some states are NaN"))

    def _undetermined(self, effect: str) -> str:
        return (
            f"The data do not determine all of the flat start of {self._program.name!r}, so "
            f"{effect}. Give those states a proper distribution in initial."
        )
