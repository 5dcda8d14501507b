"""Exact states of a model with finitely many."""

from collections import defaultdict

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.filters.forward.filter import ForwardFilter
from ssm_gpo.filters.forward.smoothing import ForwardPass
from ssm_gpo.filters.particle.resampling import invert_cdf
from ssm_gpo.filters.simulation import Simulator
from ssm_gpo.states.engine import Estimates, Tick, pit
from ssm_gpo.states.ensemble import Piece
from ssm_gpo.traces.labels import as_declared


class ByForward:
    """Only the PIT is simulated, with `n` draws for each member."""

    method = "backward sampling"

    def __init__(self, piece: Piece, engine: ForwardFilter, n: int) -> None:
        self._ensemble, self._filter, self._program = piece.ensemble, engine, piece.program
        self._n = n
        self._values = dict(zip(self._program.states, engine.chain.values.values(), strict=True))

    def filtered(self, draws: int, levels: Array, tick: Tick) -> Estimates:
        ensemble, program, total = self._ensemble, self._program, self._n * self._ensemble.size
        rng = ensemble.generator
        runs = (self._run(member) for member in range(ensemble.size))
        kept = ((run.predicted, run.filtered, run.logliks) for run in runs)
        predicted, filtered, logliks = map(np.array, zip(*kept, strict=True))
        chances, pits = filtered.mean(axis=0), defaultdict(list)
        simulator = Simulator(program, ensemble.data, ensemble.repeated(self._n), total, rng)
        for row in range(len(chances)):
            picks = np.concatenate([invert_cdf(x, rng.random(self._n)) for x in predicted[:, row]])
            states = [values[picks] for values in self._values.values()]
            for name, x in simulator.observe_if_possible(states, row):
                pits[name].append(pit(ensemble.data[program.columns[name]][[row]], x[None], rng))
            tick()
        picks = np.column_stack([invert_cdf(row, rng.random(draws)) for row in chances])
        result = self._estimates(picks, chances)
        for name, (values, own) in result.probability.items():
            passed = (own.cumsum(axis=0)[:-1] <= level for level in levels)
            result.quantile[name] = np.array([values[flags.sum(axis=0)] for flags in passed]) * 1.0
        result.pit = {name: np.concatenate(rows) for name, rows in pits.items()}
        result.diagnostics = {"loglik": logliks.mean(axis=0), "ess": np.full(len(chances), np.inf)}
        return result

    def smoothed(self, draws: int, tick: Tick) -> Estimates:
        results = []
        for member, share in enumerate(self._ensemble.shares(draws)):
            results.append(self._run(member).smoothed(share, self._ensemble.generator))
            tick()
        chances, paths = zip(*results, strict=True)
        return self._estimates(np.concatenate(paths), np.mean(chances, axis=0))

    def last_states(self, shares: Array, tick: Tick) -> list[Array]:
        picks, rng = [], self._ensemble.generator
        for member, share in enumerate(shares):
            picks.append(invert_cdf(self._run(member).filtered[-1], rng.random(share)))
            tick()
        return [values[np.concatenate(picks)] for values in self._values.values()]

    def _run(self, member: int) -> ForwardPass:
        with self._ensemble.explaining(self._program, member) as values:
            return ForwardPass(self._filter, values)

    def _estimates(self, picks: Array, chances: Array) -> Estimates:
        """From joint states that were drawn, and the probability of each at each row."""
        result = Estimates()
        for name, joint in self._values.items():
            values = np.unique(joint)
            own = np.array([np.tensordot(chances, joint == value, 1) for value in values])
            mean = np.tensordot(values, own, 1)
            result.draws[name], result.mean[name] = joint[picks], mean
            result.sd[name] = np.sqrt((own * np.subtract.outer(values, mean) ** 2).sum(axis=0))
            result.probability[name] = as_declared(values, True), own
        return result
