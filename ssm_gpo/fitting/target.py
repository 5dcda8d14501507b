"""What a fit maximises: the likelihood, with any priors, less any random effects."""

from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ssm_gpo._errors import check_known, quoted
from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.derivatives import pullback
from ssm_gpo.compiler.ir.graph import Level, placeholder
from ssm_gpo.compiler.numpy_code import NumpyFunction
from ssm_gpo.gpo.deterministic import maximise as deterministic
from ssm_gpo.gpo.deterministic.integral import DifferentiableIntegral, WeightedGradient
from ssm_gpo.gpo.deterministic.problem import Differentiable
from ssm_gpo.gpo.ledger import Objective
from ssm_gpo.gpo.region import Region
from ssm_gpo.gpo.search import maximise as noisy
from ssm_gpo.gpo.search.setting import Effort
from ssm_gpo.gpo.units.integral import ORDERS, NoisyIntegral
from ssm_gpo.gpo.units.layout import Layout
from ssm_gpo.likelihood.function import Likelihood
from ssm_gpo.likelihood.units import Ownership, main_panel, parameters_of_weighted_units
from ssm_gpo.likelihood.weights import is_weighted, row_weights

# With fewer units, searching all coordinates together costs little, and is more thorough.
_FEWEST_UNITS = 5


class Function(NamedTuple):
    """What a search maximises: its `terms`, and if they have no noise, those with the gradient."""

    terms: Objective
    gradients: Differentiable | None = None


class Target:
    """It can be pickled.

    Attributes
    ----------
    effects : the parameters that are integrated out.
    estimated : the coordinates of the others.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        *,
        use_prior: bool,
        marginalize: Collection[str] = (),
        may_split: bool = True,
    ) -> None:
        space = likelihood.space
        check_known("marginalize names", marginalize, "a parameter", space.shapes)
        self.likelihood, self.use_prior, self._may_split = likelihood, use_prior, may_split
        self.effects = [name for name in space.shapes if name in marginalize]
        self.is_estimated = np.ones(space.size, bool)
        for name in self.effects:
            self.is_estimated[space.slices[name]] = False
        self.estimated = np.flatnonzero(self.is_estimated)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (self.likelihood, self.use_prior, self.effects, self._may_split)

    def on(self, likelihood: Likelihood) -> "Target":
        """The same for other data."""
        other = object.__new__(Target)
        vars(other).update(vars(self), likelihood=likelihood)
        return other

    def unsplit(self) -> "Target":
        """The same, searched over all coordinates together."""
        return _restore(self.likelihood, self.use_prior, self.effects, False)

    def check(self) -> None:
        for name in self.effects:
            if obstacle := self.ownership.obstacles.get(name):
                raise ValueError(
                    f"{name!r} cannot be marginalised unit by unit: {obstacle}. An effect that "
                    "units share can be a state, or stay a parameter; ssm.sample takes any."
                )
        if self.effects and (count := self._effect_layout.own.shape[1]) not in ORDERS:
            raise ValueError(
                f"marginalize gives each unit {count} effects, and quadrature takes at most "
                f"{max(ORDERS)}. Make some of them constant states, or use ssm.sample."
            )
        if not self.estimated.size:
            raise ValueError("marginalize leaves no parameter to estimate. Leave one out of it.")
        if self.weights is not None:
            self._check_weights()
        layout, count = self.layout, len(self.estimated)
        count = count if layout is None else len(layout.others) + layout.own.shape[1]
        if count > self.most_dimensions:
            counted = "" if layout is None else ", with those of one unit for all"
            kind = "an exact filter" if self.likelihood.is_exact else "a particle filter"
            raise ValueError(
                f"The model has {count:,} parameters{counted}, and with {kind} fit takes at most "
                f"{self.most_dimensions:,}. Fix some, give many series as a panel with by=, make "
                "random effects into states, or use ssm.sample(method='nuts')."
            )

    @property
    def most_dimensions(self) -> int:
        """The coordinates that its search can take together."""
        return (deterministic if self.likelihood.is_exact else noisy).MAX_DIMENSIONS

    def _check_weights(self) -> None:
        own = [x for x in parameters_of_weighted_units(self.likelihood) if x not in self.effects]
        if own:
            raise ValueError(
                f"{quoted(own)} has elements for each unit, but with weights a unit stands for "
                "several, and each of those would need its own. Make it a random effect with "
                "marginalize, or write the units out. For one value that they share, index it by "
                "another column than that of the units."
            )
        if self.effects:
            assert self.weights is not None and self.loglik_weights is not None
            owners = self.ownership.owners[: len(self.loglik_weights)]
            if np.any((self.weights[owners] != self.loglik_weights) & (owners >= 0)):
                raise ValueError(
                    f"A unit's {quoted(self.effects)} also enters a series with other weights, an "
                    "observed variable or a Potential. So the units that it stands for are not "
                    "identical. Give all its data as series with the same weights."
                )

    @cached_property
    def loglik_weights(self) -> Array | None:
        """How many times each of the likelihood's terms counts. None if each counts once."""
        programs = self.likelihood.compiled.programs
        if not any(map(is_weighted, programs)):
            return None
        return self._by_term([row_weights(program) for program in programs], 1.0)

    @cached_property
    def weights(self) -> Array | None:
        """The same for the terms of a `Function`. The log of a unit's integral is one of those."""
        if self.loglik_weights is None:
            return None
        return self.weights_of([row_weights(x) for x in self.likelihood.compiled.programs], 1.0)

    def weights_of(self, rows: Sequence[Array], rest: float) -> Array:
        """For the terms of a `Function`, from those of each series' rows and one for all else."""
        terms = self._by_term(rows, rest)
        if not self.effects:
            return np.append(terms, [rest] * self.use_prior)
        owners, units = self.ownership.owners, np.full(len(self._effect_layout.own), rest)
        terms = np.append(terms, np.full(len(owners) - len(terms), rest))
        n_row_terms = self.likelihood.term_starts.searchsorted(sum(map(len, rows)))
        of_units = np.flatnonzero(owners[:n_row_terms] >= 0)
        units[owners[of_units]] = terms[of_units]
        return np.append(units, terms[owners < 0])

    def _by_term(self, rows: Sequence[Array], rest: float) -> Array:
        exact = np.full(self.likelihood.compiled.exact_graph.size, rest)
        return np.concatenate([*rows, exact])[self.likelihood.term_starts]

    @cached_property
    def _prior_graph(self) -> Any:
        space = self.likelihood.space
        return space.prior_graph(
            list(space.shapes) if self.use_prior else self.effects, self.effects
        )

    @cached_property
    def _prior_terms(self) -> NumpyFunction:
        return NumpyFunction([self._prior_graph], [self.likelihood.space.point])

    @cached_property
    def _prior_gradients(self) -> NumpyFunction:
        """Of a point and a weight for each term: the terms, and the gradient of their sum."""
        graph, point = self._prior_graph, self.likelihood.space.point
        weights = placeholder(graph.shape, Level.PARTICLE)
        return NumpyFunction([graph, *pullback([(graph, weights)], [point])], [point, weights])

    @cached_property
    def _estimated_priors(self) -> NumpyFunction:
        space = self.likelihood.space
        graph = space.prior_graph([name for name in space.shapes if name not in self.effects], ())
        return NumpyFunction([graph], [space.point])

    @cached_property
    def ownership(self) -> Ownership:
        return Ownership(self.likelihood, self._prior_graph)

    @cached_property
    def _effect_layout(self) -> Layout:
        own = self.ownership.coordinates(self.effects)
        return Layout(self.likelihood.space.size, own, self.ownership.owners)

    @cached_property
    def layout(self) -> Layout | None:
        """Over the estimated coordinates, if some are searched unit by unit."""
        panel = main_panel(self.likelihood)
        if panel is None or len(panel.labels) < _FEWEST_UNITS or not self._may_split:
            return None
        if self.weights is not None:
            return None
        own = self.ownership.coordinates(self.ownership.locals.keys() - self.effects)
        owners = self.ownership.owners
        if self.effects:
            owners = np.append(np.arange(len(own)), owners[owners < 0])
        return (
            Layout(len(self.estimated), self.estimated.searchsorted(own), owners)
            if own.size
            else None
        )

    def log_prior(self, points: Array) -> Array:
        """What is added to the log-likelihood. As in `pm.find_MAP`, it has no Jacobian."""
        space = self.likelihood.space
        if not self.use_prior:
            return np.zeros(len(points))
        if self.effects:
            density = self._estimated_priors(self.likelihood.data, len(points), points)[0].sum(1)
        else:
            density = space.log_prior(points, jacobian=False)
        return np.where(np.isfinite(density), density, -np.inf)

    def with_priors(self, logliks: Objective) -> Objective:
        """From the terms of the likelihood to all terms, over all coordinates."""

        def objective(points: Array, effort: int) -> Array:
            terms = logliks(points, effort)
            if self.effects or self.layout:
                (priors,) = self._prior_terms(self.likelihood.data, len(points), points)
                return np.hstack([terms, np.where(np.isfinite(priors), priors, -np.inf)])
            return np.column_stack([terms, self.log_prior(points)]) if self.use_prior else terms

        return objective

    def with_prior_gradients(self, logliks: WeightedGradient) -> WeightedGradient:
        """The same, with the gradient. A caller's weights are over all the terms."""
        if not (self.effects or self.layout or self.use_prior):
            return logliks
        n_logliks, data = len(self.likelihood.term_starts), self.likelihood.data

        def function(points: Array, weights: Array | None) -> tuple[Array, Array]:
            of_logliks = None if weights is None else weights[..., :n_logliks]
            terms, gradients = logliks(points, of_logliks)
            counts = 1.0 if weights is None else weights[..., n_logliks:]
            counts = np.broadcast_to(counts, (len(points), self._prior_graph.size))
            priors, slopes = self._prior_gradients(data, len(points), points, counts)
            priors = priors if self.effects or self.layout else priors.sum(axis=1, keepdims=True)
            priors = np.where(np.isfinite(priors), priors, -np.inf)
            return np.hstack([terms, priors]), gradients + slopes

        return function

    def noisy(self, logliks: Objective, region: Region, start: Array, effort: Effort) -> Function:
        """Over the estimated coordinates. `start` is a whole point, for the effects.

        Each term is that of one unit, however many it stands for. See `weights`.
        """
        joint = self.with_priors(logliks)
        if self.effects:
            return Function(NoisyIntegral(joint, region, self._effect_layout, start, effort))
        return Function(joint)

    def differentiable(
        self, logliks: WeightedGradient, region: Region, start: Array, weights: Array | None
    ) -> Function:
        """The same for an exact likelihood. The gradient is of the terms under these `weights`."""
        joint = self.with_prior_gradients(logliks)
        if self.effects:
            integral = DifferentiableIntegral(joint, region, self._effect_layout, start, weights)
            return Function(integral, integral.with_gradients)
        # The usual weights need no checking, which a short series would notice.
        given = None if weights is self.weights else weights
        return Function(lambda points, _: joint(points, None)[0], lambda x: joint(x, given))


def _restore(
    likelihood: Likelihood, use_prior: bool, effects: list[str], may_split: bool
) -> Target:
    return Target(likelihood, use_prior=use_prior, marginalize=effects, may_split=may_split)
