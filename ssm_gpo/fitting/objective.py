"""A model as the optimisers see it: a function of unconstrained points, and where to look."""

from concurrent.futures import Executor

import numpy as np

from ssm_gpo._seeds import child_seed, generator
from ssm_gpo._types import Array
from ssm_gpo.checkpoints.checkpoint import Checkpoint
from ssm_gpo.gpo.search.setting import Effort, Region
from ssm_gpo.likelihood.function import Likelihood
from ssm_gpo.likelihood.space import ParameterSpace
from ssm_gpo.runtime.workers import available_cores

# The independent random streams of a fit.
FILTER_STREAM, SEARCH_STREAM, FRESH_STREAM, DRAW_STREAM = range(4)

_PRIOR_DRAWS, _PRIOR_TAIL = 1000, 0.04
# Limits on the width of the starting region along a log or a logit.
_NARROWEST, _WIDEST = 2.0, 12.0
_FEWEST_PARTICLES, _MOST_PARTICLES = 128, 65_536
# In particle-steps: the particle limit is lower where one run would be longer than this.
_LONGEST_RUN = 2**28
# The variance of a filter on quasi-random points falls about as this power of the count.
_QUASI_DECAY = 1.4
_RUNS_PER_CORE_BETWEEN_SAVES = 32


class Objective:
    """The log-likelihood, plus the log prior if asked, of batches of points.

    The seed of a run depends only on its number. A search is a function of the values that it
    gets, so it resumes by being handed the values in the checkpoint again.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        checkpoint: Checkpoint,
        *,
        use_prior: bool,
        executor: Executor | None,
        cores: int | None,
    ) -> None:
        self.likelihood, self.checkpoint, self.use_prior = likelihood, checkpoint, use_prior
        self.executor, self.cores = executor, cores
        # One row for each run: the point, the particle count and the log-likelihood.
        self._rows: list[Array] = list(checkpoint.arrays.get("runs", []))
        self._position = 0

    def __call__(self, points: Array, n_particles: int) -> Array:
        requests = np.column_stack([points, np.full(len(points), n_particles)])
        first, last = self._position, self._position + len(points)
        known = self._rows[first:last]
        if known and not np.array_equal(np.array(known)[:, :-1], requests[: len(known)]):
            # Another machine or version rounds differently, so from here the paths part.
            del self._rows[first:]
        chunk = _RUNS_PER_CORE_BETWEEN_SAVES * (self.cores or available_cores())
        # The last digits of a batched value may depend on its batch, so that must not vary.
        is_whole = self.executor or self.likelihood.is_batched
        while (done := len(self._rows)) < last:
            batch = requests[done - first :][: None if is_whole else chunk]
            seeds = [
                child_seed(self.checkpoint.seed, FILTER_STREAM, done + i) for i in range(len(batch))
            ]
            logliks = self.likelihood.evaluate(
                batch[:, :-1], n_particles, seeds, executor=self.executor, cores=self.cores
            )
            self._rows.extend(np.column_stack([batch, logliks]))
            self.save()
        self._position = last
        return np.array([row[-1] for row in self._rows[first:last]]) + self.log_prior(points)

    def log_prior(self, points: Array) -> Array:
        """What is added to the log-likelihood. As in `pm.find_MAP`, it has no Jacobian."""
        if not self.use_prior:
            return np.zeros(len(points))
        density = self.likelihood.space.log_prior(points, jacobian=False)
        return np.where(np.isfinite(density), density, -np.inf)

    def logliks(self, count: int) -> Array:
        """Of the first `count` runs."""
        return np.array([row[-1] for row in self._rows[:count]])

    def save(self, *, force: bool = False) -> None:
        if self._rows and self.checkpoint.path and (force or self.checkpoint.is_due):
            self.checkpoint.save({"runs": np.array(self._rows)}, force=force)


def flat_natural(space: ParameterSpace, points: Array) -> Array:
    """Natural values, with every element of every parameter as one column."""
    return np.hstack([x.reshape(len(points), -1) for x in space.to_natural(points).values()])


def prior_region(space: ParameterSpace) -> Region:
    """The bulk of the priors. It belongs to the model, so it does not change with the seed."""
    draws = space.prior_points(_PRIOR_DRAWS, generator(0))
    lower, upper = np.quantile(draws, [_PRIOR_TAIL, 1 - _PRIOR_TAIL], axis=0)
    warped = _is_warped(space)
    # A vague prior on a scale spans hundreds of log units; keep the part nearest to order one.
    half = np.clip(upper - lower, _NARROWEST, _WIDEST) / 2
    slack = np.maximum((upper - lower) / 2 - half, 0.0)
    middle = np.clip(0.0, (lower + upper) / 2 - slack, (lower + upper) / 2 + slack)
    padding = np.where(upper > lower, 0.0, 1.0)
    return Region(
        np.where(warped, middle - half, lower - padding),
        np.where(warped, middle + half, upper + padding),
        warped,
    )


def including(region: Region, point: Array) -> Region:
    return Region(np.minimum(region.lower, point), np.maximum(region.upper, point), region.warped)


def _is_warped(space: ParameterSpace) -> Array:
    """The coordinates in which the natural values are not linear."""
    # Not at zero, where a logit has no curvature.
    centre, steps = np.full((1, space.size), 0.4), np.eye(space.size)
    here, above, below = (flat_natural(space, centre + shift * steps) for shift in (0, 1, -1))
    bend = np.abs(above + below - 2 * here).max(axis=1)
    return bend > 1e-3 * np.abs(above - below).max(axis=1)


def particle_range(likelihood: Likelihood, n_particles: int | None) -> Effort:
    if likelihood.is_exact:
        return Effort(1, 1, exact=True)
    if n_particles is not None:
        return Effort(n_particles, n_particles)
    affordable = 2 ** int(np.log2(_LONGEST_RUN / max(likelihood.n_steps, 1)))
    is_quasi = all(choice.filter_type == "sqmc" for choice in likelihood.choices)
    most = int(np.clip(affordable, 1024, _MOST_PARTICLES))
    return Effort(_FEWEST_PARTICLES, most, decay=_QUASI_DECAY if is_quasi else 1.0)
