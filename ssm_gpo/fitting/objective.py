"""A model as the optimisers see it: a function of unconstrained points, and where to look."""

from concurrent.futures import Executor
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ssm_gpo._seeds import child_seed, generator
from ssm_gpo._types import Array
from ssm_gpo.checkpoints.checkpoint import Checkpoint
from ssm_gpo.checkpoints.runs import RunLog
from ssm_gpo.fitting.target import Target
from ssm_gpo.gpo.covariance import SHARED
from ssm_gpo.gpo.differences import changes
from ssm_gpo.gpo.ledger import Inherited
from ssm_gpo.gpo.region import TAIL, Region
from ssm_gpo.gpo.search.setting import Effort
from ssm_gpo.likelihood.function import Likelihood
from ssm_gpo.likelihood.gradient import Gradient
from ssm_gpo.likelihood.space import ORDINARY, ParameterSpace
from ssm_gpo.likelihood.weights import weighted_sum
from ssm_gpo.runtime.workers import available_cores

# The independent random streams of a fit.
FILTER_STREAM, SEARCH_STREAM, FRESH_STREAM, DRAW_STREAM = range(4)

_PRIOR_DRAWS = 1000
# Limits on the width of the starting region along a log or a logit.
_NARROWEST, _WIDEST = 2.0, 12.0
_FEWEST_PARTICLES, _MOST_PARTICLES = 128, 65_536
# In particle-steps: the particle limit is lower where one run would be longer than this.
_LONGEST_RUN, _LOWEST_LIMIT = 2**28, 1024
# The variance of a filter on quasi-random points falls about as this power of the count.
_QUASI_DECAY = 1.4
_RUNS_PER_CORE_BETWEEN_SAVES = 32
# What takes some seconds: particle-steps; and steps of a gradient, with a least for each call.
_CHEAP_PARTICLE_STEPS, _CHEAP_EXACT_STEPS, _LEAST_EXACT_STEPS = 2**32, 2**23, 400
# The second difference over a unit, as a share of the first, from which a coordinate is warped.
_BENT = 1e-3


class Objective:
    """The terms of the log-likelihood, for batches of points.

    The seed of a run depends only on its number. A search is a function of the values that it
    gets, so it resumes by being handed those in the checkpoint again. A run whose terms are not
    there is made again, unless only its total is wanted.
    """

    def __init__(
        self,
        target: Target,
        checkpoint: Checkpoint,
        *,
        executor: Executor | None,
        cores: int | None,
    ) -> None:
        self.target, self.likelihood, self.checkpoint = target, target.likelihood, checkpoint
        self.log_prior = target.log_prior
        self.executor, self.cores = executor, cores
        self._n_terms, size = len(self.likelihood.term_starts), self.likelihood.space.size
        self._log = RunLog(checkpoint, size, self._n_terms + size * checkpoint.has_gradients)
        # Of this search's runs so far. Their count is the number of the next.
        self._logliks: list[float] = []

    def inheritance(self) -> Inherited | None:
        """The runs of a search that cannot be replayed, for want of terms or of gradients."""
        self._log.inherit()
        runs = self._log.inherited
        points, efforts, logliks = runs[:, :-2], *runs[:, -2:].T
        return Inherited(points, efforts, logliks + self.log_prior(points)) if len(points) else None

    def __call__(self, points: Array, n_particles: int) -> Array:
        first = len(self._logliks)
        found = self._log.terms(first, points, n_particles)
        # The last digits of a batched value may depend on its batch, so that must not vary.
        if self.likelihood.is_batched and len(found) < len(points):
            found = []
        is_whole = self.executor or self.likelihood.is_batched
        cores = self.cores or available_cores()
        chunk = max(len(points), 1) if is_whole else _RUNS_PER_CORE_BETWEEN_SAVES * cores
        for start in range(len(found), len(points), chunk):
            found.extend(self._run(first + start, points[start : start + chunk], n_particles))
        terms = np.array(found)
        self._logliks.extend(weighted_sum(terms, self.target.loglik_weights) if found else ())
        return terms

    @cached_property
    def gradient(self) -> Gradient:
        """Of an exact likelihood. Its own calls are not kept."""
        return Gradient(self.likelihood)

    def with_gradients(self, points: Array, weights: Array | None) -> tuple[Array, Array]:
        """As `gradient`, for a job whose checkpoint keeps each gradient after its run's terms."""
        first, n_terms = len(self._logliks), self._n_terms
        found = self._log.terms(first, points, 1)
        for start in range(len(found), len(points), _RUNS_PER_CORE_BETWEEN_SAVES):
            part = slice(start, start + _RUNS_PER_CORE_BETWEEN_SAVES)
            own = weights if weights is None or weights.ndim == 1 else weights[part]
            terms, gradients = self.gradient(points[part], own)
            records = np.hstack([terms, gradients])
            logliks = weighted_sum(terms, self.target.loglik_weights)
            self._log.add(first + start, points[part], 1, records, logliks)
            found.extend(records)
        records = np.array(found)
        self._logliks.extend(weighted_sum(records[:, :n_terms], self.target.loglik_weights))
        return records[:, :n_terms], records[:, n_terms:]

    def totals(self, points: Array, n_particles: int) -> Array:
        first = len(self._logliks)
        known = self._log.logliks(first, points, n_particles)
        self._logliks += known
        self(points[len(known) :], n_particles)
        return np.array(self._logliks[first:]) + self.log_prior(points)

    def _run(self, first: int, points: Array, n_particles: int) -> Array:
        """The runs from the number `first` on."""
        numbers = len(self._log.inherited) + first + np.arange(len(points))
        seeds = [
            0 if self.likelihood.is_exact else child_seed(self.checkpoint.seed, FILTER_STREAM, i)
            for i in numbers.tolist()
        ]
        terms = self.likelihood.terms(
            points, n_particles, seeds, executor=self.executor, cores=self.cores
        )
        logliks = weighted_sum(terms, self.target.loglik_weights)
        self._log.add(first, points, n_particles, terms, logliks)
        return terms

    def logliks(self, count: int) -> Array:
        """Of the first `count` runs."""
        return np.append(self._log.inherited[:, -1], self._logliks)[:count]

    def save(self) -> None:
        self._log.save(force=True)


def flat_natural(space: ParameterSpace, points: Array) -> Array:
    """Natural values, with every element of every parameter as one column."""
    return np.hstack([x.reshape(len(points), -1) for x in space.to_natural(points).values()])


def natural_near(space: ParameterSpace, points: Array, centre: Array) -> Array:
    """The same, with each angle on the turn that is nearest to that of `centre`."""
    values = flat_natural(space, np.vstack([centre, points]))
    turns = np.rint((values[1:] - values[0]) / (2 * np.pi))
    return values[1:] - np.where(
        space.elements_behind(space.has_transform("circular")), 2 * np.pi * turns, 0
    )


def prior_region(space: ParameterSpace) -> Region:
    """The bulk of the priors. It belongs to the model, so it does not change with the seed."""
    draws = space.prior_points(_PRIOR_DRAWS, generator(0))
    lower, upper = np.quantile(draws, [TAIL, 1 - TAIL], axis=0)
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
        space.is_initial,
    )


def including(region: Region, point: Array) -> Region:
    lower, upper = np.minimum(region.lower, point), np.maximum(region.upper, point)
    return replace(region, lower=lower, upper=upper)


def _is_warped(space: ParameterSpace) -> Array:
    """The coordinates in which the natural values are not linear."""
    is_warped, centre = np.zeros(space.size, bool), np.full(space.size, ORDINARY)

    def natural(part: slice, values: Array) -> Array:
        points = np.tile(centre, (len(values), 1))
        points[:, part] = values
        return flat_natural(space, points)

    for name, part in space.slices.items():
        # If a parameter is large, its longest axis is the one that runs over a panel's units.
        shape = space.coordinate_shapes[name]
        units = np.indices(shape)[np.argmax(shape)].ravel() if shape else np.array([SHARED])
        bend, slope = np.zeros((2, len(units)))
        steps = np.ones(len(units))
        for above, below in changes(partial(natural, part), centre[part], steps, units):
            bend = np.maximum(bend, abs(above + below).max(axis=0).toarray().ravel())
            slope = np.maximum(slope, abs(above - below).max(axis=0).toarray().ravel())
        is_warped[part] = bend > _BENT * slope
    return is_warped


def particle_range(
    likelihood: Likelihood, n_particles: int | None, is_quasi_random: bool | None = None
) -> Effort:
    """`is_quasi_random` overrules the filters' own trait, for a job that resumes."""
    if likelihood.is_exact:
        return Effort(1, 1, cheap=_CHEAP_EXACT_STEPS / max(likelihood.n_steps, _LEAST_EXACT_STEPS))
    cheap = _CHEAP_PARTICLE_STEPS / max(likelihood.n_steps, 1)
    if n_particles is not None:
        return Effort(n_particles, n_particles, cheap=cheap)
    affordable = 2 ** int(np.log2(_LONGEST_RUN / max(likelihood.n_steps, 1)))
    most = int(np.clip(affordable, _LOWEST_LIMIT, _MOST_PARTICLES))
    is_quasi_random = likelihood.is_quasi_random if is_quasi_random is None else is_quasi_random
    decay = _QUASI_DECAY if is_quasi_random else 1.0
    return Effort(_FEWEST_PARTICLES, most, decay=decay, cheap=cheap)
