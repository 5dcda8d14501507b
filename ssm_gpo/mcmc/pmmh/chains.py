"""Run several chains side by side, and keep their progress."""

import dataclasses
import time
from concurrent.futures import Executor
from typing import Any

import numpy as np
from joblib.externals import loky

from ssm_gpo._types import Array
from ssm_gpo.checkpoints.checkpoint import Checkpoint
from ssm_gpo.likelihood.function import Likelihood
from ssm_gpo.mcmc.pmmh.chain import STATISTICS, Chain, advance
from ssm_gpo.mcmc.pmmh.units import UnitChain, advance_by_unit
from ssm_gpo.runtime.progress import ProgressBar
from ssm_gpo.runtime.workers import run_tasks

# Chains report back about this often, which is what Ctrl-C or a crash can cost.
_ROUND_SECONDS = 0.5
# Processes take seconds to start, so they are used only if this much work is left.
_WORTH_PROCESSES_SECONDS = 20.0
# The progress bar's acceptance rate is that of so many last draws.
_RECENT = 200


class Chains:
    """`records` is (chain, iteration, coordinates and statistics), filled as far as `done`."""

    def __init__(self, chains: list[Chain], n_particles: int, length: int) -> None:
        self.chains, self.n_particles = chains, n_particles
        self.records = np.empty((len(chains), length, chains[0].size + len(STATISTICS)))

    @property
    def done(self) -> int:
        return self.chains[0].iteration

    @classmethod
    def restored(cls, arrays: dict[str, Array], length: int) -> "Chains":
        kind = UnitChain if "chain_own" in arrays else Chain
        names = [field.name for field in dataclasses.fields(kind)]
        rows = zip(*(arrays[f"chain_{name}"] for name in names), strict=True)
        found = [
            kind(**{k: x if x.ndim else x.item() for k, x in zip(names, row, strict=True)})
            for row in rows
        ]
        chains = cls(found, int(arrays["n_particles"]), length)
        chains.records[:, : chains.done] = arrays["records"]
        return chains

    def arrays(self) -> dict[str, Array]:
        return {
            "records": self.records[:, : self.done],
            "n_particles": np.array(self.n_particles),
            **{
                f"chain_{field.name}": np.array([getattr(c, field.name) for c in self.chains])
                for field in dataclasses.fields(self.chains[0])
            },
        }

    def run(
        self,
        likelihood: Likelihood,
        tune: int,
        checkpoint: Checkpoint,
        *,
        executor: Executor | None,
        cores: int,
        progressbar: bool,
    ) -> None:
        """To the end, or until Ctrl-C."""
        n_chains, length = self.records.shape[:2]
        cores, count, processes = min(cores, n_chains), 1, None
        step: Any = advance_by_unit if isinstance(self.chains[0], UnitChain) else advance
        # Threads help only while the time is spent in a kernel, which releases the GIL.
        threads = cores if likelihood.is_native and not likelihood.is_exact else 1
        try:
            with ProgressBar(
                "Sampling", n_chains * length, unit="draws", enabled=progressbar
            ) as bar:
                while (done := self.done) < length:
                    count, started = min(count, length - done), time.monotonic()
                    tasks = [(likelihood, c, count, tune, self.n_particles) for c in self.chains]
                    results = list(
                        run_tasks(step, tasks, executor=executor or processes, threads=threads)
                    )
                    self.records[:, done : done + count] = [records for _, records in results]
                    self.chains = [chain for chain, _ in results]
                    checkpoint.save(self.arrays())
                    bar.update(n_chains * self.done, self._status(tune))
                    each = max(time.monotonic() - started, 1e-6) / count
                    is_long = count > 1 and each * (length - self.done) > _WORTH_PROCESSES_SECONDS
                    if is_long and threads < cores and not (executor or processes):
                        # Unlike the standard library's, these do not import the user's script.
                        processes = loky.ProcessPoolExecutor(cores)
                    count = int(np.clip(_ROUND_SECONDS / each, 2, 4 * count))
        except KeyboardInterrupt:
            pass
        finally:
            if processes:
                processes.shutdown(kill_workers=True)
            checkpoint.save(self.arrays(), force=True)

    def _status(self, tune: int) -> str:
        recent = self.records[:, max(self.done - _RECENT, 0) : self.done, -1].mean()
        return f"{'tuning, ' if self.done < tune else ''}acceptance {recent:.2f}"
