"""States from a filter that gives the probability of each of finitely many."""

from collections import defaultdict

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.filters.laws import Probabilities
from ssm_gpo.filters.particle.resampling import invert_cdf
from ssm_gpo.filters.simulation import Simulator
from ssm_gpo.states.engine import Engine, Estimates, Tick, pit
from ssm_gpo.traces.labels import as_declared


class ByTables(Engine):
    """Only the PIT is simulated, with `n` draws for each member."""

    def filtered(self, draws: int, levels: Array, tick: Tick) -> Estimates:
        ensemble, program, total = self._ensemble, self._program, self._n * self._ensemble.size
        rng = ensemble.generator
        passes, laws = [], []
        for member in range(ensemble.size):
            with self._explaining(member):
                passes.append(self._start(member, member))
                laws.append(passes[-1].record(len(program.timeline), 0))
        result = self._ended(passes)
        (joint, chances), pits = _pooled([own.states for own in laws]), defaultdict(list)
        simulator = Simulator(program, ensemble.data, ensemble.repeated(self._n), total, rng)
        for row in range(len(chances)):
            picks = [
                x.states.values[invert_cdf(x.predicted[row], rng.random(self._n))] for x in laws
            ]
            states = program.split(np.concatenate(picks))
            for name, x in simulator.observe_if_possible(states, row):
                pits[name].append(pit(ensemble.data[program.columns[name]][[row]], x[None], rng))
            tick()
        drawn = joint[np.column_stack([invert_cdf(row, rng.random(draws)) for row in chances])]
        self._summarise(result, drawn, Probabilities(joint, chances))
        for name, (values, own) in result.probability.items():
            passed = (own.cumsum(axis=0)[:-1] <= level for level in levels)
            result.quantile[name] = np.array([values[flags.sum(axis=0)] for flags in passed]) * 1.0
        result.pit = {name: np.concatenate(rows) for name, rows in pits.items()}
        return result

    def smoothed(self, draws: int, summaries: bool, tick: Tick) -> Estimates:
        parts, result = [], Estimates()
        for member, share in enumerate(self._ensemble.shares(draws)):
            parts.append(self._smooth(member, share, self._ensemble.generator))
            tick()
        paths = np.concatenate([part.paths for part in parts])
        self._summarise(result, paths, _pooled([part.marginals() for part in parts]))
        return result

    def last_states(self, shares: Array, tick: Tick) -> list[Array]:
        drawn, rng = [], self._ensemble.generator
        for member, share in enumerate(shares):
            joint, chances = self._last_laws(member).states
            drawn.append(joint[invert_cdf(chances[0], rng.random(share))])
            tick()
        return self._program.split(np.concatenate(drawn))

    def _summarise(self, result: Estimates, drawn: Array, law: Probabilities) -> None:
        """Add these draws to the result, with the moments and the probabilities of each state."""
        result.draws, chances = self._by_state(drawn), law.chances
        for name, joint in self._by_state(law.values).items():
            values = np.unique(joint)
            own = np.array([np.tensordot(chances, joint == value, 1) for value in values])
            mean = np.tensordot(values, own, 1)
            result.mean[name] = mean
            result.sd[name] = np.sqrt((own * np.subtract.outer(values, mean) ** 2).sum(axis=0))
            result.probability[name] = as_declared(values, True), own


def _pooled(laws: list[Probabilities]) -> Probabilities:
    """The mean of the members' laws, which may each list other joint states."""
    if all(np.array_equal(law.values, laws[0].values) for law in laws):
        return Probabilities(laws[0].values, np.mean([law.chances for law in laws], axis=0))
    values, places = np.unique(np.vstack([law.values for law in laws]), axis=0, return_inverse=True)
    chances = np.zeros((len(laws[0].chances), len(values)))
    ends = np.cumsum([len(law.values) for law in laws])
    for law, own in zip(laws, np.split(places.ravel(), ends[:-1]), strict=True):
        chances[:, own] += law.chances / len(laws)
    return Probabilities(values, chances)
