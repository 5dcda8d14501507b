"""What a fit maximises, and by which search: the likelihood, with priors, less random effects."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ssm_gpo._errors import check_known, quoted
from ssm_gpo._types import Array
from ssm_gpo.compiler.numpy_code import NumpyFunction
from ssm_gpo.gpo.covariance import Covariance
from ssm_gpo.gpo.ledger import Objective
from ssm_gpo.gpo.region import Region
from ssm_gpo.gpo.result import SearchResult
from ssm_gpo.gpo.search.maximise import MAX_DIMENSIONS, maximise
from ssm_gpo.gpo.search.setting import Effort
from ssm_gpo.gpo.units.arrow import maximise_by_unit
from ssm_gpo.gpo.units.integral import ORDERS, Integral
from ssm_gpo.gpo.units.layout import Layout
from ssm_gpo.likelihood.function import Likelihood
from ssm_gpo.likelihood.units import Ownership, main_panel, parameters_of_weighted_units
from ssm_gpo.likelihood.weights import is_weighted, row_weights

# With fewer units, searching all coordinates together costs little, and is more thorough.
_FEWEST_UNITS = 5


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
        if count > MAX_DIMENSIONS:
            counted = "" if layout is None else ", with those of one unit for all"
            raise ValueError(
                f"The model has {count} parameters{counted}, and fit takes at most "
                f"{MAX_DIMENSIONS}. Fix some, give many series as a panel with by=, make random "
                "effects into states, or use ssm.sample(method='nuts')."
            )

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
        """The same for the terms of `objective`. The log of a unit's integral is one of those."""
        if self.loglik_weights is None:
            return None
        return self.weights_of([row_weights(x) for x in self.likelihood.compiled.programs], 1.0)

    def weights_of(self, rows: Sequence[Array], rest: float) -> Array:
        """For the terms of `objective`, from those of each series' rows and one for all else."""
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

    def objective(
        self, logliks: Objective, region: Region, effort: Effort, start: Array
    ) -> Objective:
        """Over the estimated coordinates. `start` is a whole point, for the effects.

        Each term is that of one unit, however many it stands for. See `weights`.
        """
        joint = self.with_priors(logliks)
        return (
            Integral(joint, region, self._effect_layout, effort, start) if self.effects else joint
        )

    def search(
        self,
        objective: Objective,
        region: Region,
        effort: Effort,
        *,
        start: Array | None,
        covariance: Covariance | None = None,
        held: int | None = None,
        **options: Any,
    ) -> SearchResult:
        """Everything is over the estimated coordinates. One that is `held` stays as in `start`.

        Of the result, only the point then has that coordinate. `options` are those of `maximise`.
        """
        layout, free = self.layout, np.arange(len(self.estimated))
        if isinstance(objective, Integral):
            effort = replace(effort, cheap=effort.cheap / objective.n_nodes)
        options["effort"] = effort
        shared = free if layout is None else layout.others
        matrix = None if covariance is None else covariance.part(shared).dense()
        if held is None or start is None or matrix is None:
            return _maximise(objective, region, layout, start=start, covariance=matrix, **options)
        # A unit keeps a held coordinate, and finds it flat.
        if held in shared:
            free, place = np.delete(free, held), shared.searchsorted(held)
            known, is_free = matrix[place] / np.sqrt(matrix[place, place]), shared != held
            matrix = (matrix - np.outer(known, known))[np.ix_(is_free, is_free)]
            layout = layout and Layout(len(free), free.searchsorted(layout.own), layout.owners)

        def embedded(points: Array) -> Array:
            full = np.tile(start, (len(points), 1))
            full[:, free], full[:, held] = points, start[held]
            return full

        def holding(points: Array, effort: int) -> Array:
            return objective(embedded(points), effort)

        options |= {"start": start[free], "covariance": matrix}
        result = _maximise(holding, region.part(free), layout, **options)
        return replace(result, point=embedded(result.point[None])[0])


def _maximise(
    objective: Objective, region: Region, layout: Layout | None, **options: Any
) -> SearchResult:
    if layout is None:
        return maximise(objective, region, **options)
    options.pop("inherited", None)
    # With weights there is no layout.
    options.pop("weights", None)
    return maximise_by_unit(objective, region, layout, **options)


def _restore(
    likelihood: Likelihood, use_prior: bool, effects: list[str], may_split: bool
) -> Target:
    return Target(likelihood, use_prior=use_prior, marginalize=effects, may_split=may_split)
