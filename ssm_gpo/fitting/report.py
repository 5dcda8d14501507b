"""Gather what a search found, and every doubt about it, into the record of a fit."""

from collections.abc import Sequence

import numpy as np

from ssm_gpo._seeds import child_seed, generator
from ssm_gpo.fitting.baselines import Box, coordinate_limits
from ssm_gpo.fitting.diagnosis import NOTES, Doubt
from ssm_gpo.fitting.estimate import FreshRuns, NormalApproximation
from ssm_gpo.fitting.objective import DRAW_STREAM, Objective
from ssm_gpo.gpo.result import SearchResult
from ssm_gpo.gpo.search.setting import Region
from ssm_gpo.traces.fit import (
    CONVERGED,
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

    def estimated(values: Natural) -> Natural:
        return {name: x for name, x in values.items() if name not in target.effects}

    withheld = np.any(
        [
            np.zeros(space.size, bool),
            *(doubt.coordinates for doubt in doubts if doubt.withholds_error),
        ],
        axis=0,
    )
    normal = NormalApproximation(space, result, withheld)
    sampled = normal.draws(draws, generator(child_seed(objective.checkpoint.seed, DRAW_STREAM)))
    with np.errstate(all="ignore"):
        sampled |= likelihood.compiled.deterministics(likelihood.data, sampled)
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
        mle=estimated(normal.estimate()),
        std_error=estimated(normal.std_error()),
        mc_error=estimated(normal.mc_error()),
        probabilities=normal.PROBABILITIES,
        quantiles=estimated(normal.quantiles()),
        draws=sampled,
        tried=space.to_natural(seen.points),
        running=space.to_natural(seen.estimates),
        elements=(space.elements, space.element_positions),
        coordinates=(space.labels, space.label_positions),
        unconstrained=Unconstrained(
            mean_vector=result.point,
            covariance_matrix=normal.covariance,
            search_covariance=result.frame @ result.frame.T,
            search_lower=searched.lower,
            search_upper=searched.upper,
            lower_bound=lower_bound,
            upper_bound=upper_bound,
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
