"""The reasons not to trust a fit, in words that name the parameters and the remedy."""

from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from ssm_gpo._errors import quoted
from ssm_gpo._types import Array
from ssm_gpo.fitting.baselines import coordinate_limits
from ssm_gpo.fitting.hierarchy import hierarchies
from ssm_gpo.fitting.objective import flat_natural
from ssm_gpo.fitting.symmetry import sort_rivals
from ssm_gpo.fitting.target import Target
from ssm_gpo.gpo.result import Rival, SearchResult
from ssm_gpo.gpo.search.peak import (
    NEGLIGIBLE,
    TOLERATED_REGRET,
    USELESS_ERROR,
    tolerated_curvature_error,
)
from ssm_gpo.likelihood.space import ParameterSpace
from ssm_gpo.likelihood.units import main_panel

# Standard deviation of the log-likelihood above which its bias cannot be corrected reliably.
_TOO_NOISY = 1.5
# In nats, at least and for each parameter: how far below the top the curvature is still the top's.
_NEAR_TOP, _NEAR_TOP_PER_PARAMETER = 1.0, 0.125
# A share of a simplex that counts as none.
_NO_SHARE = 1e-3
# In nats: how far below a local search from its estimate one of the paper's methods may end.
_SHORTFALL = 1.0
# In nats: a rival that is lower by less, the fall over one standard error, is a tie.
_TIE = 0.5
# A message names so many elements. The group `doubts` has them all.
_MOST_NAMED = 24
# The kinds of doubt that leave a fit a success, since its estimate and its errors are right.
NOTES = ("symmetry", "lower_mode")


@dataclass(frozen=True)
class Doubt:
    """A warning, the unconstrained coordinates that it is about, and whether their errors go."""

    kind: str
    message: str
    coordinates: Array
    withholds_error: bool = True


class Diagnosis:
    def __init__(self, target: Target, result: SearchResult) -> None:
        self.target, self.space, self.result = target, target.likelihood.space, result
        # Random effects are not searched, so they earn a fit no tolerance.
        self.everything, self.n_parameters = target.is_estimated, len(target.estimated)

    def names(self, coordinates: Array) -> str:
        """The elements that these coordinates stand for, or the parameter if they are tied."""
        names: list[str] = []
        for name, part in self.space.slices.items():
            if name in self.space.limits:
                names += compress(self.space.elements_of(name), coordinates[part])
            elif coordinates[part].any():
                names.append(name)
        more = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
        return quoted(names[:_MOST_NAMED]) + more

    def of_search(self, height: float, noise: float, at_limit: bool) -> list[Doubt]:
        """Fresh runs gave `height` and `noise`; `at_limit` says no more particles were allowed."""
        result = self.result
        if result.status in ("interrupted", "budget"):
            return [self.unfinished()]
        if result.status == "unbounded":
            return self._unbounded()
        # Without noise, differences that reach over a cliff measure nothing.
        if result.status == "cliff" and not result.noise:
            return [self._cliff()]
        is_imprecise = result.regret > max(NEGLIGIBLE, TOLERATED_REGRET * self.n_parameters)
        noise = float(np.sqrt((noise**2 + result.noise**2) / 2))
        is_lost = is_imprecise or result.status == "rising" or result.undetermined.any()
        if at_limit and (noise > _TOO_NOISY or (noise > _TOO_NOISY / 2 and is_lost)):
            return [self._noisy(noise, self.everything)]
        images, rivals = sort_rivals(self.space, result)
        doubts = [*self._unbounded(), *self._edges(), *self._flat()]
        doubts += [*self._rivals(rivals), *self._lopsided()]
        errors = np.where(result.undetermined, 0.0, result.curvature_error)
        is_useless = errors > USELESS_ERROR
        if result.status == "cliff":
            doubts.append(self._cliff())
        elif not height > result.height - _SHORTFALL / 2 - 2 * noise:
            doubts.append(self._unsettled(self.everything))
        else:
            if result.status == "rising" or is_imprecise:
                doubts.append(self._rising(max(result.promise, result.regret)))
            if is_useless.any():
                doubts.append(
                    self._noisy(noise, is_useless) if at_limit else self._unsettled(is_useless)
                )
            doubts += self._rough(np.where(is_useless, 0.0, errors))
        if result.status == "unconfirmed":
            message = (
                "Only one of several climbs got this high, so the likelihood may have several "
                "maxima, and higher ground may exist. The estimate of "
                f"{self.names(self.everything)} may be only a local maximum. Fit again with other "
                "seeds, or narrow the region with bounds."
            )
            doubts.append(Doubt("several_maxima", message, self.everything, withholds_error=False))
        return doubts + self._symmetry(images)

    def of_baseline(
        self, method: str, check: SearchResult, loglik: float, noise: float
    ) -> list[Doubt]:
        """`check` is a local search from the estimate, where fresh runs gave `loglik`."""
        if noise > _TOO_NOISY:
            return [self._noisy(noise, self.everything)]
        if check.height - loglik > _SHORTFALL + 2 * noise:
            message = (
                f"method={method!r} stopped short of the maximum: a local search from its "
                f"estimate of {self.names(self.everything)} gained {check.height - loglik:.1f} "
                "nats. Raise max_evals, or use the default method='gpo'."
            )
            return [Doubt("stopped_short", message, self.everything)]
        checked = Diagnosis(self.target, check)
        doubts = [*checked._edges(), *checked._flat()]
        measured = (check.curvature_error <= USELESS_ERROR) | check.undetermined
        if not measured.all():
            doubts.append(self._noisy(noise, ~measured) if noise else self._unsettled(~measured))
        return doubts

    def unfinished(self) -> Doubt:
        count = len(self.result.evaluations.values)
        if self.result.status == "interrupted":
            kind, cause, remedy = "interrupted", f"was interrupted after {count:,} evaluations", ""
        else:
            kind = "max_evals"
            cause, remedy = "reached max_evals before it converged", " Raise max_evals."
        message = (
            f"The fit {cause}. The estimate of {self.names(self.everything)} is the best so far, "
            f"and has no standard error.{remedy}"
        )
        return Doubt(kind, message, self.everything)

    def collapsed(self, where: str, noise: float) -> Doubt:
        """The further a row is out of reach, the more it matters which particle comes nearest."""
        names, is_far = self.names(self.everything), noise > _TOO_NOISY
        outcome = (
            f"is too low by an unknown amount and {names} get no standard error"
            if is_far
            else f"may be too low, and the estimate and standard error of {names} are rough"
        )
        message = (
            f"At the estimate the filter collapses to one particle {where}, so the likelihood "
            f"{outcome}. Check that observation, use a heavier-tailed one, or raise n_particles."
        )
        return Doubt("collapsed", message, self.everything, withholds_error=is_far)

    def coarse(self, error: float) -> Doubt:
        message = (
            f"The random effects {quoted(self.target.effects)} are far from normal given the data: "
            f"the two finest quadratures differ by {error:.2g} nats, so the estimate of "
            f"{self.names(self.everything)} may be off. Use ssm.sample."
        )
        return Doubt("quadrature", message, self.everything, withholds_error=False)

    def with_hierarchies(self, doubts: list[Doubt]) -> list[Doubt]:
        """A hyperparameter is flat for that reason alone, and priors would not mend it."""
        found, explained = [], np.zeros(self.space.size, bool)
        for effect, parents in hierarchies(self.target.likelihood.compiled):
            if effect not in self.target.effects:
                own = np.zeros(self.space.size, bool)
                for name in parents:
                    own[self.space.slices[name]] = True
                by = (
                    ""
                    if main_panel(self.target.likelihood)
                    else ", with the series as one table and by="
                )
                message = (
                    f"{effect!r} has a hierarchical prior. Maximising over its elements does not "
                    f"estimate {quoted(parents)}, with use_prior=True or without. Integrate them "
                    f"out with marginalize=[{effect!r}]{by}, or use ssm.sample."
                )
                found.append(Doubt("hierarchical", message, own))
                explained |= own
                explained[self.space.slices[effect]] = True
        for doubt in doubts:
            if doubt.kind == "flat" and explained[doubt.coordinates].any():
                found[0] = replace(found[0], coordinates=found[0].coordinates | doubt.coordinates)
            else:
                found.append(doubt)
        return found

    def _edges(self) -> list[Doubt]:
        doubts, (lower, upper) = [], coordinate_limits(self.space)
        places = defaultdict[tuple[str, str], Array](lambda: np.zeros(self.space.size, bool))
        for name, part in self.space.slices.items():
            for index in part.start + np.flatnonzero(self.result.edges[part]):
                # With an upper bound alone, the transform runs the other way.
                is_reversed = np.isinf(lower[index]) and np.isfinite(upper[index])
                is_lower = (self.result.edges[index] < 0) != is_reversed
                side, bound = ("lower", lower[index]) if is_lower else ("upper", upper[index])
                where = (
                    "a bound of its support"
                    if np.isnan(bound)
                    else f"its {side} bound, {bound + 0.0:g}"
                )
                places[name, where][index] = True
        for (_, where), only in places.items():
            message = (
                f"The estimate of {self.names(only)} is on {where}, or fits about as well there. "
                "So it has no standard error, and those of the others take it as fixed. Widen the "
                "bound if it is arbitrary; otherwise simplify the model, or use ssm.profile for an "
                "interval."
            )
            doubts.append(Doubt("on_bound", message, only))
        return doubts

    def _flat(self) -> list[Doubt]:
        flat = self.result.undetermined & (self.result.edges == 0)
        # A simplex's edges lie along no coordinate, so the search sees them as flat.
        natural, at_zero = self.space.to_natural(self.result.point[None]), np.zeros_like(flat)
        for name, part in self.space.slices.items():
            if self.space.has_transform("simplex")[part].any():
                shares = natural[name][0]
                at_zero[part] = np.repeat(shares.min(axis=-1) < _NO_SHARE, shares.shape[-1] - 1)
        at_zero, flat = flat & at_zero, flat & ~at_zero
        message = (
            f"The estimate of {self.names(at_zero)} is on a bound: one of its shares is zero. Its "
            "elements have no standard error, and the others' take that share as fixed. Simplify "
            "the model, or use ssm.profile for an interval."
        )
        doubts = [Doubt("on_bound", message, at_zero)] if at_zero.any() else []
        message = (
            f"The likelihood is flat along a direction that involves {self.names(flat)}: the data "
            "do not identify it, so other values fit as well and there is no standard error. Fix "
            "or remove a parameter, or let the priors decide with use_prior=True. A combination "
            "that the data do identify has an error as a pm.Deterministic."
        )
        message += self._of_flat_starts()
        if flat.any() and (self.result.status == "rising" or self._is_far(self.result.regret)):
            message = (
                f"The search ended on a slope, with no curvature in {self.names(flat)} and so no "
                "standard error: higher ground may exist. Fit again from this estimate."
            )
            return [*doubts, Doubt("higher_ground", message, flat)]
        return [*doubts, Doubt("flat", message, flat)] if flat.any() else doubts

    def _of_flat_starts(self) -> str:
        if not any(program.flat_draws for program in self.target.likelihood.compiled.programs):
            return ""
        return (
            " A start from pm.Flat can cause this, since the likelihood is unbounded where a "
            "parameter takes away that state's effect. Give a stationary state a proper start."
        )

    def _unbounded(self) -> list[Doubt]:
        runaway = self.result.runaway
        if runaway is None:
            return []
        # With an upper bound alone, the transform runs the other way.
        lower, upper = coordinate_limits(self.space)
        sides = np.where(np.isinf(lower) & np.isfinite(upper), -runaway, runaway)
        limits = np.unique(np.where(sides < 0, lower, upper)[runaway != 0])
        is_one = len(limits) == 1 and np.isfinite(limits[0])
        where = f"goes to {limits[0] + 0.0:g}" if is_one else "goes to the end of its support"
        is_lost = self.result.status == "unbounded"
        outcome = (
            "The estimate is only where the search gave up, and has no standard error."
            if is_lost
            else "The estimate and its standard errors are those of the highest local maximum."
        )
        message = (
            f"The likelihood has no maximum: it is unbounded as {self.names(runaway != 0)} "
            f"{where}, as when a regime's scale shrinks onto equal values. {outcome} Rule that "
            "out with bounds, share a scale between regimes, or use use_prior=True with a prior "
            f"that vanishes there.{self._of_flat_starts()}"
        )
        return [Doubt("unbounded", message, self.everything if is_lost else runaway != 0, is_lost)]

    def _lopsided(self) -> list[Doubt]:
        message = (
            f"The likelihood of {self.names(self.result.lopsided)} is lopsided: on one side, "
            "values three standard errors away fit almost as well. The standard error is only the "
            "curvature at the estimate, so its interval is too short. Use ssm.profile instead."
        )
        doubt = Doubt("lopsided", message, self.result.lopsided, withholds_error=False)
        return [doubt] if self.result.lopsided.any() else []

    def _rising(self, gain: float) -> Doubt:
        message = (
            f"The search ran out of effort, and higher ground may exist: about {gain:.1f} nats "
            f"above the estimate of {self.names(self.everything)}, or more. Fit again with "
            "initvals set to this fit, and with a larger n_particles if the filter is noisy."
        )
        return Doubt("higher_ground", message, self.everything, withholds_error=self._is_far(gain))

    def _is_far(self, gain: float) -> bool:
        return gain > max(_NEAR_TOP, _NEAR_TOP_PER_PARAMETER * self.n_parameters)

    def _rough(self, errors: Array) -> list[Doubt]:
        is_rough = errors > tolerated_curvature_error(self.n_parameters)
        message = (
            f"The standard error of {self.names(is_rough)} is rough: the filter's noise leaves it "
            f"uncertain by up to {errors.max():.0%}, at two deviations. Use ssm.profile for an "
            "interval that matters, or a larger n_particles."
        )
        return [Doubt("rough_error", message, is_rough, False)] if is_rough.any() else []

    def _symmetry(self, images: list[Rival]) -> list[Doubt]:
        if not images:
            return []
        differs = np.any([image.differs for image in images], axis=0)
        message = (
            f"The labelling or the sign of {self.names(differs)} is arbitrary: "
            f"{describe_point(self.space, images[0].point)} is the same answer. The estimate and "
            "its standard errors hold, but another seed may label it otherwise. An ordered "
            "transform or bounds would choose one."
        )
        return [Doubt("symmetry", message, differs, withholds_error=False)]

    def _rivals(self, rivals: list[Rival]) -> list[Doubt]:
        if not rivals:
            return []
        differs, rival = np.any([rival.differs for rival in rivals], axis=0), rivals[0]
        gap, place = (
            max(self.result.height - rival.height, 0),
            describe_point(self.space, rival.point),
        )
        if gap > _TIE + self.result.noise:
            message = (
                f"The likelihood has another maximum {gap:.2f} nats lower, at {place}. The "
                f"standard errors of {self.names(differs)} describe only the highest, and the data "
                "do not rule the other out. ssm.profile or ssm.sample would show both."
            )
            return [Doubt("lower_mode", message, differs, withholds_error=False)]
        message = (
            f"The likelihood has a rival mode of about equal height ({gap:.2f} nats lower), at "
            f"{place}. The data do not choose between the maxima, so {self.names(differs)} get no "
            "standard error. Report both, or rule one out with bounds."
        )
        return [Doubt("rival_mode", message, differs)]

    def _noisy(self, noise: float, coordinates: Array) -> Doubt:
        message = (
            f"The filter is too noisy: with {self.result.effort:,} particles, the limit, the "
            f"log-likelihood has a standard deviation of {noise:.2g}. The estimate of "
            f"{self.names(coordinates)} may be off, and has no standard error. Raise n_particles, "
            "use another filter_type or a proposal, or look for outliers in the data."
        )
        return Doubt("too_noisy", message, coordinates)

    def _cliff(self) -> Doubt:
        message = (
            "The likelihood is zero right beside the estimate, which is thus on a bound that the "
            f"priors do not state; {self.names(self.everything)} get no standard error, and may "
            "not be the best values along that bound. State the constraint in the priors or in "
            "bounds, or raise n_particles if the filter only failed."
        )
        return Doubt("cliff", message, self.everything)

    def _unsettled(self, coordinates: Array) -> Doubt:
        message = (
            f"The search did not converge on {self.names(coordinates)}: near the estimate the "
            "likelihood is too far from quadratic, as on a bent ridge or at a step, so there is no "
            "standard error. Reparametrise, or use ssm.profile or ssm.sample for intervals."
        )
        return Doubt("not_converged", message, coordinates)


def describe_point(space: ParameterSpace, point: Array, limit: int = 12) -> str:
    pairs = zip(space.elements[:limit], flat_natural(space, point[None])[0], strict=False)
    parts = [f"{label} = {value:.4g}" for label, value in pairs]
    return ", ".join(parts + ["..."] * (len(space.elements) > limit))
