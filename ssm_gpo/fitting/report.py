"""Gather what a search found, and every doubt about it, into the record of a fit."""

from collections.abc import Sequence

import numpy as np

from ssm_gpo._seeds import child_seed, generator
from ssm_gpo._types import Array
from ssm_gpo.fitting.baselines import Box, coordinate_limits
from ssm_gpo.fitting.derived import estimate_derived
from ssm_gpo.fitting.diagnosis import NOTES, Doubt
from ssm_gpo.fitting.estimate import FreshRuns, NormalApproximation
from ssm_gpo.fitting.objective import DRAW_STREAM, Objective
from ssm_gpo.gpo.region import Region
from ssm_gpo.gpo.result import SearchResult
from ssm_gpo.likelihood.derived import Derived
from ssm_gpo.traces.covariances import Covariances
from ssm_gpo.traces.fit import (
    CONVERGED,
    Estimates,
    Evaluations,
    FitRecord,
    Natural,
    Outcome,
    RandomEffects,
    StoredDoubt,
    Unconstrained,
)


def fit_record(
    objective: Objective,
    result: SearchResult,
    fresh: FreshRuns,
    doubts: Sequence[Doubt],
    *,
    searched: Region | Box,
    draws: int,
    effects: RandomEffects | None,
) -> FitRecord:
    likelihood, space, seen = objective.likelihood, objective.likelihood.space, result.evaluations
    target = objective.target

    def estimated(values: Natural) -> dict[str, Array]:
        return {name: x for name, x in values.items() if name not in target.effects}

    flat, lost = np.zeros((2, space.size), bool)
    for doubt in (doubt for doubt in doubts if doubt.withholds_error):
        (flat if doubt.kind == "flat" else lost)[doubt.coordinates] = True
    normal, derived = NormalApproximation(space, result, flat, lost), Derived(likelihood)
    drawn = normal.draws(draws, generator(child_seed(objective.checkpoint.seed, DRAW_STREAM)))
    with np.errstate(all="ignore"):
        quantities, derived_draws = estimate_derived(derived, normal, drawn, result)
    own = normal.estimate(), normal.std_error(), normal.mc_error(), normal.quantiles()
    particles = 0 if likelihood.is_exact else 1
    evaluations = Evaluations(
        loglik=seen.values - target.log_prior(seen.points)
        if target.effects
        else objective.logliks(len(seen.values)),
        objective=seen.values,
        n_particles=seen.efforts * particles,
        stage=seen.stages.astype(object),
        round=seen.rounds,
        unconstrained=seen.points,
        unconstrained_estimate=seen.estimates,
        search_point=searched.from_unconstrained(seen.points)
        if isinstance(searched, Box)
        else seen.points,
    )
    lower_bound, upper_bound = coordinate_limits(space)
    return FitRecord(
        parameters=Estimates(*map(estimated, own)),
        derived=quantities,
        factors=derived.factors,
        probabilities=normal.PROBABILITIES,
        draws=normal.natural(drawn) | derived_draws,
        tried=space.to_natural(seen.points),
        running=space.to_natural(seen.estimates),
        elements=(space.elements, space.element_positions),
        coordinates=(space.labels, space.label_positions),
        unconstrained=Unconstrained(
            mean_vector=result.point,
            search_lower=searched.lower,
            search_upper=searched.upper,
            lower_bound=lower_bound,
            upper_bound=upper_bound,
        ),
        covariances=Covariances(
            result.whole_covariance(), result.search_covariance(), normal.withheld
        ),
        evaluations=evaluations,
        effects=effects,
        doubts=[
            StoredDoubt(x.kind, x.message, x.withholds_error, space.elements_behind(x.coordinates))
            for x in doubts
        ],
        outcome=Outcome(
            loglik=fresh.loglik,
            loglik_se=fresh.error,
            loglik_sd=fresh.noise,
            n_particles=result.effort * particles,
            nfev=len(seen.values),
            n_parameters=len(target.estimated),
            n_observations=likelihood.n_observations,
            success=all(doubt.kind in NOTES for doubt in doubts),
            interrupted=result.status == "interrupted",
            message="\n".join(doubt.message for doubt in doubts) or CONVERGED,
        ),
    )
