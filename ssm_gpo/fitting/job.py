"""The course of one fit: search, check, fresh runs, diagnosis."""

import contextlib
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ssm_gpo._errors import warn
from ssm_gpo._seeds import child_seed, generator
from ssm_gpo._types import Array
from ssm_gpo.fitting.baselines import Box, Report, check_baseline, run_baseline
from ssm_gpo.fitting.diagnosis import Diagnosis, Doubt, describe_point
from ssm_gpo.fitting.effects import check_quadrature, with_effects
from ssm_gpo.fitting.estimate import FRESH_RUNS, FreshRuns, fresh_runs
from ssm_gpo.fitting.near_bounds import with_finite_edges
from ssm_gpo.fitting.objective import SEARCH_STREAM, Objective, particle_range
from ssm_gpo.fitting.report import fit_record
from ssm_gpo.fitting.search import search
from ssm_gpo.gpo.deterministic.maximise import Extent
from ssm_gpo.gpo.region import Region
from ssm_gpo.gpo.result import SearchResult
from ssm_gpo.gpo.threads import quiet_numerics
from ssm_gpo.gpo.units.integral import Integral
from ssm_gpo.likelihood.failure import FELL_BACK, explain_failure
from ssm_gpo.likelihood.shortfall import shortfall_at
from ssm_gpo.likelihood.weights import pooled_runs
from ssm_gpo.runtime.progress import ProgressBar
from ssm_gpo.traces.fit import FitRecord, RandomEffects

METHODS = ("gpo", "gpo-paper", "spsa")
SEARCHES = ("global", "local")
COVARIANCES = ("observed", "sandwich")
_BASELINE_EVALS, _BASELINE_PARTICLES = {"gpo-paper": 100, "spsa": 400}, 1000
_UNFINISHED = ("budget", "interrupted", "no finite value", "unbounded")
# In nats: an error of the quadrature that needs no finer rule, and one that needs a warning.
_FINE_ENOUGH, _TOO_COARSE = 0.005, 0.1
# A search may choose few particles and many points. So a collapse counts only if it is still there
# with this many times the particles.
_SECOND_LOOK = 4


@dataclass(frozen=True)
class Options:
    method: str
    search: Extent
    n_particles: int | None
    max_evals: int | None
    zeta: float
    spsa_a: float | None
    spsa_c: float | None
    floor: float | None
    covariance: str


class FitJob:
    def __init__(
        self, objective: Objective, region: Region, start: Array | None, options: Options
    ) -> None:
        self.objective, self.region, self.start = objective, region, start
        self.likelihood, self.space = objective.likelihood, objective.likelihood.space
        self.seed = objective.checkpoint.seed
        self.rng = generator(child_seed(self.seed, SEARCH_STREAM))
        self.box = None if options.method == "gpo" else Box(self.space, region)
        if self.box is not None:
            options = replace(
                options,
                n_particles=options.n_particles or _BASELINE_PARTICLES,
                max_evals=options.max_evals or _BASELINE_EVALS[options.method],
            )
        self.options = options
        self.effort = particle_range(
            self.likelihood, options.n_particles, objective.checkpoint.is_quasi_random
        )
        self.target = objective.target
        self.effects: RandomEffects | None = None
        self._quadrature_error = 0.0
        first = region.middle if start is None else start
        if objective.checkpoint.has_gradients:
            logliks, weights = objective.with_gradients, self.target.weights
            self.function = self.target.differentiable(logliks, region, first, weights)
        else:
            self.function = self.target.noisy(objective, region, first, self.effort)

    def run(self, draws: int, progressbar: bool) -> tuple[FitRecord, list[Doubt]]:
        total = None if self.box is None else self.options.max_evals
        with ProgressBar("Fitting", total, unit="evaluations", enabled=progressbar) as bar:
            try:
                result = self._search(bar if progressbar else None)
                self._require_finite(result)
                result, fresh, doubts = self._examine(result)
            finally:
                self.objective.save()
        if self.options.covariance == "sandwich":
            result = replace(result, covariance=result.sandwich)
        searched = self.box or self.region
        record = fit_record(
            self.objective,
            result,
            fresh,
            doubts,
            searched=searched,
            draws=draws,
            effects=self.effects,
        )
        return record, doubts

    def _search(self, bar: ProgressBar | None) -> SearchResult:
        def report(count: int, stage: str, estimate: Array, height: float) -> None:
            if bar is not None:
                point = self.region.middle.copy()
                point[self.target.estimated] = estimate
                best = describe_point(self.space, point, limit=4) if height > -np.inf else ""
                bar.update(count, f"{stage}: {height:.1f}" + (best and f" at {best}"))

        options = self.options
        if self.box is None:
            return self._default_search(report)
        assert options.max_evals is not None
        return run_baseline(
            options.method,
            self.objective,
            self.box,
            self.region.middle if self.start is None else self.start,
            n_particles=self.effort.most,
            max_evals=options.max_evals,
            zeta=options.zeta,
            floor=options.floor,
            gains=(options.spsa_a, options.spsa_c),
            rng=self.rng,
            report=report,
        )

    def _default_search(self, report: Report) -> SearchResult:
        """With random effects, it is made again for as long as a finer quadrature matters."""
        target, function, cap = self.target, self.function.terms, self.options.max_evals
        searched = partial(
            search,
            target,
            self.function,
            self.region.part(target.estimated),
            self.effort,
            random_seed=self.rng,
            zeta=self.options.zeta,
            report=report,
            weights=target.weights,
        )
        inherited = self.objective.inheritance()
        result = searched(
            extent=self.options.search,
            start=None if self.start is None else self.start[target.estimated],
            max_evals=cap,
            # Runs at values of the random effects are not values of their integral.
            inherited=None if target.effects else inherited,
        )
        if not isinstance(function, Integral):
            return result
        with quiet_numerics(), contextlib.suppress(KeyboardInterrupt):
            while result.status not in _UNFINISHED:
                quadrature = check_quadrature(function, result, target.weights)
                left = cap and cap - len(result.evaluations.values)
                if quadrature.error < _FINE_ENOUGH or not function.can_be_finer or left == 0:
                    self._quadrature_error = quadrature.error
                    result, self.effects = with_effects(
                        target, function, result, abs(quadrature.change)
                    )
                    return result
                function.level += 1
                again = searched(
                    extent="local",
                    start=result.point,
                    covariance=result.search_covariance(),
                    max_evals=left,
                )
                result = replace(
                    again, evaluations=result.evaluations.followed_by(again.evaluations)
                )
        own, frames = function.modes
        result = result if result.status in _UNFINISHED else replace(result, status="interrupted")
        return function.layout.unmeasured(result, own, frames)

    def _require_finite(self, result: SearchResult) -> None:
        seen = result.evaluations
        if np.isfinite(seen.values).any():
            return
        if result.status == "interrupted":
            raise KeyboardInterrupt
        natural = {name: x[0] for name, x in self.space.to_natural(seen.points[:1]).items()}
        raise ValueError(
            f"The likelihood is zero at all {len(seen.values):,} points that were tried. "
            f"{explain_failure(self.likelihood, natural, max(self.effort.least, 100), self.seed)} "
            "Check that observation and the model, or give initvals at which it is possible."
        )

    def _examine(self, result: SearchResult) -> tuple[SearchResult, FreshRuns, list[Doubt]]:
        fresh, objective = FreshRuns(), self.objective
        is_interrupted = result.status == "interrupted"
        try:
            # After Ctrl-C the answer should come soon, and the executor may be gone.
            workers: dict[str, Any] = {"cores": objective.cores}
            workers["executor"] = None if is_interrupted else objective.executor
            count = min(result.effort, _BASELINE_PARTICLES) if is_interrupted else result.effort
            fresh = fresh_runs(self.likelihood, result.point, count, self.seed, **workers)
            if fresh.collapse and count < self.effort.most and not is_interrupted:
                count = self.effort.scaled(count, _SECOND_LOOK)
                fresh = fresh_runs(self.likelihood, result.point, count, self.seed, **workers)
                result = replace(result, effort=count, noise=fresh.noise)
            if self.target.effects:
                fresh = self._marginal(fresh, result)
            if not is_interrupted:
                result, doubts = self._doubts(result, fresh)
                return result, fresh, doubts
        except KeyboardInterrupt:
            result = replace(result, status="interrupted")
        return result, fresh, [Diagnosis(self.target, result).unfinished()]

    def _marginal(self, fresh: FreshRuns, result: SearchResult) -> FreshRuns:
        """Those were runs at the effects' means. The figures must be the integral's."""
        if result.status == "interrupted":
            return FreshRuns()
        points = np.tile(result.point, (1 if self.likelihood.is_exact else FRESH_RUNS, 1))
        with quiet_numerics():
            terms = self.function.terms(points[:, self.target.estimated], result.effort)
        height, error, noise = pooled_runs(terms, self.target.weights)
        loglik = height - float(self.target.log_prior(result.point[None])[0])
        error = float(np.hypot(error, self._quadrature_error))
        return replace(fresh, loglik=loglik, error=error, noise=noise)

    def _doubts(self, result: SearchResult, fresh: FreshRuns) -> tuple[SearchResult, list[Doubt]]:
        height = fresh.loglik + float(self.objective.log_prior(result.point[None])[0])
        if self.box is None:
            result = with_finite_edges(self.space, result)
            diagnosis = Diagnosis(self.target, result)
            at_limit = not self.likelihood.is_exact and result.effort >= self.effort.most
            doubts = diagnosis.of_search(height, fresh.noise, at_limit)
        else:
            check = check_baseline(self.objective, self.region, result, self.effort, self.rng)
            if check.status == "interrupted":
                raise KeyboardInterrupt
            check = with_finite_edges(self.space, check)
            measured = ("covariance", "sandwich", "frame", "near_edges")
            result = replace(result, **{name: getattr(check, name) for name in measured})
            diagnosis = Diagnosis(self.target, result)
            doubts = diagnosis.of_baseline(self.options.method, check, height, fresh.noise)
        if self._quadrature_error > _TOO_COARSE:
            doubts.append(diagnosis.coarse(self._quadrature_error))
        doubts = diagnosis.with_hierarchies(doubts)
        if shortfall := shortfall_at(self.likelihood, self.space.to_natural(result.point[None])):
            doubts.insert(0, Doubt("range", shortfall, diagnosis.everything))
        if fresh.fell_back:
            warn(FELL_BACK)
        if fresh.collapse and result.status != "budget":
            doubts.append(diagnosis.collapsed(fresh.collapse, fresh.noise))
        return result, doubts
