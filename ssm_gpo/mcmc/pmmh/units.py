"""A chain for a panel, in which each unit's own parameters move apart from the rest.

Given the shared parameters the units are independent, so one run of the filters decides a proposal
for each. When the shared ones move, every unit keeps its place relative to the mode and the spread
of its conditional posterior. That map depends on the shared parameters alone, so the chain is exact
however poor it is; and where it is good, they move as if the units were integrated out.
"""

from dataclasses import dataclass, field, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ssm_gpo._seeds import child_seed, generator
from ssm_gpo._types import Array
from ssm_gpo.compiler.numpy_code import NumpyFunction
from ssm_gpo.fitting.objective import prior_region
from ssm_gpo.gpo.units.ascent import Ascent
from ssm_gpo.gpo.units.integral import conditional_frames
from ssm_gpo.gpo.units.layout import Layout
from ssm_gpo.likelihood.function import Likelihood
from ssm_gpo.likelihood.units import Ownership, main_panel
from ssm_gpo.mcmc.pmmh.chain import Chain, adapted, log_student, propose, student_steps

# The map's search for the modes: its tolerance in nats and its rounds; and those of the first.
_MAP_SEARCH, _FIRST_SEARCH = (0.25, 3), (0.01, 30)
# The share of the units' proposals that are a random walk, for where the normal shape fails.
_WALKS = 0.25


@dataclass(frozen=True)
class UnitChain(Chain):
    """`point`, `mean` and `covariance` are of the shared parameters.

    Attributes
    ----------
    own, terms : the units' coordinates, and the terms that were accepted with them.
    modes, frames : the map at `point`.
    base_modes, base_frames : where every search for the map begins.
    """

    own: Array = field(kw_only=True)
    terms: Array = field(kw_only=True)
    modes: Array = field(kw_only=True)
    frames: Array = field(kw_only=True)
    base_modes: Array = field(kw_only=True)
    base_frames: Array = field(kw_only=True)

    @property
    def size(self) -> int:
        return len(self.point) + self.own.size


class UnitPosterior:
    """The terms of the likelihood, and then those of the priors with their Jacobians."""

    def __init__(self, likelihood: Likelihood) -> None:
        space = likelihood.space
        graph = space.prior_graph(space.shapes, space.shapes)
        ownership, self.n_logliks = Ownership(likelihood, graph), len(likelihood.term_starts)
        self.names, self._priors = list(ownership.locals), NumpyFunction([graph], [space.point])
        self.layout = Layout(space.size, ownership.coordinates(self.names), ownership.owners)
        self.region = prior_region(space).spanning(self.layout.own)

    def terms(self, likelihood: Likelihood, points: Array, n_particles: int, seed: int) -> Array:
        seeds = generator(seed).integers(2**63, size=len(points)).tolist()
        (priors,) = self._priors(likelihood.data, len(points), points)
        terms = np.hstack([likelihood.terms(points, n_particles, seeds, cores=1), priors])
        return np.where(np.isfinite(terms), terms, -np.inf)

    def ascent(
        self,
        likelihood: Likelihood,
        shared: Array,
        start: Any,
        n_particles: int,
        seed: int,
        search: tuple[float, int],
    ) -> Ascent:
        """From `start`, points and frames. With one seed it is a function of `shared`."""

        def evaluate(own: Array, _: Array) -> Array:
            points = self.layout.points(shared, own[:, 0])
            return self.layout.by_unit(self.terms(likelihood, points, n_particles, seed))[:, None]

        units = Ascent(self.region, start[0][None], start[1])
        with np.errstate(all="ignore"):
            units.run(evaluate, *search)
        return units


_POSTERIORS: WeakKeyDictionary[Likelihood, UnitPosterior] = WeakKeyDictionary()


def unit_posterior(likelihood: Likelihood) -> UnitPosterior | None:
    """None unless some parameters belong to the units of a panel."""
    if main_panel(likelihood) is None:
        return None
    if likelihood not in _POSTERIORS:
        _POSTERIORS[likelihood] = UnitPosterior(likelihood)
    return _POSTERIORS[likelihood] if _POSTERIORS[likelihood].names else None


def split_chain(likelihood: Likelihood, chain: Chain, n_particles: int) -> UnitChain:
    """From a new chain, whose point and mean are over all parameters."""
    posterior = unit_posterior(likelihood)
    assert posterior is not None
    layout, seed = posterior.layout, chain.seed
    shared, mean = chain.point[layout.others], chain.mean[layout.others]
    base = posterior.ascent(
        likelihood, mean, (chain.mean[layout.own], None), n_particles, seed, _FIRST_SEARCH
    )
    start = base.next_points[0], base.frames[0]
    here = posterior.ascent(likelihood, shared, start, n_particles, seed, _MAP_SEARCH)
    (terms,) = posterior.terms(likelihood, chain.point[None], n_particles, child_seed(seed, 0, 0))
    return UnitChain(
        **vars(replace(chain, point=shared, mean=mean)),
        own=chain.point[layout.own],
        terms=terms,
        modes=here.next_points[0],
        frames=_spreads(here),
        base_modes=start[0],
        base_frames=start[1],
    )


def advance_by_unit(
    likelihood: Likelihood, chain: UnitChain, count: int, tune: int, n_particles: int
) -> tuple[UnitChain, Array]:
    """As `advance`. What is recorded as accepted is the move of the shared parameters."""
    posterior, records = unit_posterior(likelihood), []
    assert posterior is not None
    for iteration in range(chain.iteration, chain.iteration + count):
        rng, accepted, probability = generator(child_seed(chain.seed, iteration)), True, 1.0
        chain = _move_units(likelihood, posterior, chain, n_particles, rng)
        if len(chain.point):
            point, correction, is_independent = propose(chain, rng)
            moved, log_ratio = _carried(likelihood, posterior, chain, point, n_particles, rng)
            probability = float(
                np.exp(np.nan_to_num(min(log_ratio + correction, 0.0), nan=-np.inf))
            )
            accepted = bool(rng.random() < probability)
            chain = moved if accepted else chain
            if iteration < tune:
                chain = adapted(chain, iteration, is_independent, probability)
        statistics = (
            chain.terms.sum(),
            chain.terms[: posterior.n_logliks].sum(),
            accepted,
            probability,
        )
        records.append(np.append(posterior.layout.points(chain.point, chain.own), statistics))
    return replace(chain, iteration=chain.iteration + count), np.array(records)


def _places(chain: UnitChain) -> Array:
    return np.linalg.solve(chain.frames, (chain.own - chain.modes)[..., None])[..., 0]


def _move_units(
    likelihood: Likelihood,
    posterior: UnitPosterior,
    chain: UnitChain,
    n_particles: int,
    rng: np.random.Generator,
) -> UnitChain:
    layout, here = posterior.layout, _places(chain)
    if rng.random() < _WALKS:
        there = here + rng.standard_normal(here.shape) / np.sqrt(here.shape[1])
        correction = np.zeros(len(here))
    else:
        there = student_steps(rng.standard_normal(here.shape), rng)
        correction = log_student(here) - log_student(there)
    own = chain.modes + (chain.frames @ there[..., None])[..., 0]
    point = layout.points(chain.point, own)[None]
    (terms,) = posterior.terms(likelihood, point, n_particles, int(rng.integers(2**63)))
    with np.errstate(invalid="ignore"):
        log_ratios = layout.by_unit(terms) - layout.by_unit(chain.terms) + correction
    accepted = np.log(rng.random(len(own))) < log_ratios
    terms = np.where(np.append(accepted, False)[layout.owners], terms, chain.terms)
    return replace(chain, own=np.where(accepted[:, None], own, chain.own), terms=terms)


def _carried(
    likelihood: Likelihood,
    posterior: UnitPosterior,
    chain: UnitChain,
    point: Array,
    n_particles: int,
    rng: np.random.Generator,
) -> tuple[UnitChain, float]:
    """The chain at other shared parameters, and the log ratio of the densities with the map's."""
    start = chain.base_modes, chain.base_frames
    units = posterior.ascent(likelihood, point, start, n_particles, chain.seed, _MAP_SEARCH)
    modes, frames = units.next_points[0], _spreads(units)
    own = modes + (frames @ _places(chain)[..., None])[..., 0]
    whole = posterior.layout.points(point, own)[None]
    (terms,) = posterior.terms(likelihood, whole, n_particles, int(rng.integers(2**63)))
    jacobian = np.linalg.slogdet(frames)[1].sum() - np.linalg.slogdet(chain.frames)[1].sum()
    moved = replace(chain, point=point, own=own, terms=terms, modes=modes, frames=frames)
    return moved, float(terms.sum()) - float(chain.terms.sum()) + jacobian


def _spreads(units: Ascent) -> Array:
    """The symmetric root, since the axes of a frame come in any order and with any signs."""
    axes, lengths, _ = np.linalg.svd(conditional_frames(units)[0])
    return (axes * lengths[:, None]) @ axes.mT
