"""Maximise over shared coordinates and those of every unit. The curvature is shaped like an arrow.

The units climb side by side. The default search takes the shared coordinates, while each unit
follows them along the line on which it stays highest. So what that search sees is the profile, to
second order, and the number of evaluations does not depend on the number of units.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ssm_gpo.gpo.ledger import BudgetSpent, Ledger, NoFiniteValue, Objective
from ssm_gpo.gpo.region import Region
from ssm_gpo.gpo.result import SearchResult, Status, bare_result
from ssm_gpo.gpo.search.maximise import default_max_evals, maximise
from ssm_gpo.gpo.search.peak import NEGLIGIBLE
from ssm_gpo.gpo.search.probes import NEAR_EDGE
from ssm_gpo.gpo.search.scores import LOOSE
from ssm_gpo.gpo.search.setting import Effort
from ssm_gpo.gpo.surrogate import Array, Flags
from ssm_gpo.gpo.threads import quiet_numerics
from ssm_gpo.gpo.units.ascent import BEYOND, Ascent
from ssm_gpo.gpo.units.layout import Layout

# Turns of the shared search and the units', and rounds of the latter.
_MAX_TURNS, _MAX_ROUNDS = 6, 8
# In standard errors: a move of the shared coordinates after which the lines still hold.
_STILL = 1.5
# The factor by which an axis may still grow in the last turn.
_SAME_SHAPE = 4.0
# In widths of the region: how far the lines are followed. Further out their rounding would show.
_TRUSTED = 100.0
# The tolerance of a search that only brings the next one near.
_ROUGH = 4.0
# In nats for each unit: a promise that is not worth a round.
_PRECISE = 1e-3
# Points over the region that every unit is tried at, for each of its coordinates.
_TRIES = 8
# A unit's noise that is aimed for while far off and at the end, and the most effort for it.
_FAR_NOISE, _FINAL_NOISE, _MOST_EFFORT = 0.15, 0.02, 4096
# The repeats of the last design, and its rounds.
_REPEATS, _LAST_ROUNDS = 6, 2
# For differences along the shared frame, in standard errors of a unit by itself and in logarithms.
_STEP, _LONGEST_STEP = 0.5, 0.3
# In nats: an edge that is lower by less is as high.
_TIE = 0.002


def maximise_by_unit(
    objective: Objective,
    region: Region,
    layout: Layout,
    *,
    effort: Effort,
    random_seed: int | np.random.Generator,
    start: Array | None = None,
    covariance: Array | None = None,
    max_evals: int | None = None,
    tolerance: float = 1.0,
    report: Callable[[int, str, Array, float], None] | None = None,
    **options: Any,
) -> SearchResult:
    """As `maximise`, but `covariance` is of the shared coordinates alone.

    A term that is -inf must leave those of the other units as they are.
    """
    cap = _MAX_TURNS * default_max_evals(len(layout.others) + layout.own.shape[1])
    ledger = Ledger(objective, layout.size, max_evals or cap, report)
    rng = np.random.default_rng(random_seed)
    search = _Arrow(ledger, region, layout, effort, rng, tolerance, options)
    status: Status
    with quiet_numerics():
        try:
            return search.run(start, covariance)
        except BudgetSpent:
            status = "budget"
        except KeyboardInterrupt:
            status = "interrupted"
        except NoFiniteValue:
            status = "cliff" if ledger.height > -np.inf else "no finite value"
    nothing = Ledger(objective, len(layout.others), 0)
    shared = bare_result(status, nothing, region.part(layout.others).vague_frame, effort.least)
    frames = np.tile(region.spanning(layout.own).vague_frame, (len(layout.own), 1, 1))
    return replace(
        layout.unmeasured(shared, ledger.estimate[layout.own], frames),
        point=ledger.estimate,
        height=ledger.height,
        evaluations=ledger.evaluations(),
        effort=ledger.rounds[-1].effort if ledger.rounds else effort.least,
    )


class _Arrow:
    def __init__(
        self,
        ledger: Ledger,
        region: Region,
        layout: Layout,
        effort: Effort,
        rng: np.random.Generator,
        tolerance: float,
        options: dict[str, Any],
    ) -> None:
        self._ledger, self._region, self._layout, self._limits = ledger, region, layout, effort
        self._rng, self._tolerance, self._options = rng, tolerance, options
        self._own_region, self._effort = region.spanning(layout.own), effort.least

    def run(self, start: Array | None, covariance: Array | None) -> SearchResult:
        layout, is_cold = self._layout, covariance is None
        if start is None or covariance is None:
            shared, own, frame = self._pooled(start)
        else:
            shared, own = start[layout.others], start[layout.own]
            frame = np.linalg.cholesky(covariance)
        units = self._climbed(shared, own, None, is_far=is_cold)
        slopes, is_still = np.zeros((*layout.own.shape, len(shared))), not len(shared)
        result = bare_result(
            "converged", Ledger(self._ledger.objective, len(shared), 0), frame, self._effort
        )
        for _ in range(_MAX_TURNS * bool(len(shared))):
            is_rough = is_cold and not is_still
            slopes = self._slopes(shared, frame, units, slopes)
            result = self._followed(shared, units.next_points[0], slopes, frame, is_rough)
            move = np.where(result.undetermined, 0.0, result.point - shared)
            is_still = float(np.linalg.norm(np.linalg.solve(result.frame, move))) < _STILL
            # An error in the lines passes for curvature, so a flat direction's axis keeps growing.
            is_still &= bool(np.linalg.norm(np.linalg.solve(frame, result.frame), 2) < _SAME_SHAPE)
            own = self._inside(units.next_points[0] + slopes @ (result.point - shared))
            shared, frame = result.point, result.frame
            units = self._climbed(shared, own, units.frames[0], is_far=is_cold and not is_still)
            if is_still and not is_rough:
                break
        units = self._climbed(shared, units.next_points[0], units.frames[0], is_last=True)
        return self._result(replace(result, point=shared), units, slopes, is_still)

    def _search(
        self, points_of: Callable[[Array], Array], region: Region, **own: Any
    ) -> SearchResult:
        def objective(points: Array, effort: int) -> Array:
            return self._ledger.terms(points_of(points), effort)

        own |= {"effort": self._limits, "random_seed": self._rng}
        result = maximise(objective, region, **own, **self._options)
        endings = {"budget": BudgetSpent, "interrupted": KeyboardInterrupt}
        if ending := (endings | {"no finite value": NoFiniteValue}).get(result.status):
            raise ending
        self._ledger.believe(points_of(result.point), result.height)
        return result

    def _pooled(self, start: Array | None) -> tuple[Array, Array, Array]:
        """The global stage, with all units as far from their starting values as each other."""
        layout, region, count = self._layout, self._region, len(self._layout.others)
        self._ledger.stage = "pooled"
        base = region.middle if start is None else start
        offsets = base[layout.own] - base[layout.own].mean(axis=0)
        pooled = region.pooled(layout.others, layout.own)

        def points_of(points: Array) -> Array:
            return layout.points(points[..., :count], points[..., None, count:] + offsets)

        first = None if start is None else np.append(base[layout.others], base[layout.own].mean(0))
        try:
            result = self._search(points_of, pooled, start=first, tolerance=_ROUGH)
        except NoFiniteValue:
            # No one value may suit all units, as with the sizes of populations.
            return base[layout.others], base[layout.own], pooled.vague_frame[:count, :count]
        point, spread = points_of(result.point), result.frame[:count]
        own = np.clip(point[layout.own], region.lower[layout.own], region.upper[layout.own])
        return point[layout.others], own, np.linalg.cholesky(spread @ spread.T)

    def _values(self, shared: Array, own: Array) -> Array:
        points = self._layout.points(shared, own)
        terms = self._ledger.terms(points.reshape(-1, self._layout.size), self._effort)
        return self._layout.by_unit(terms).reshape(*points.shape[:-1], -1)

    def _climbed(
        self,
        shared: Array,
        own: Array,
        frames: Array | None,
        is_far: bool = False,
        is_last: bool = False,
    ) -> Ascent:
        """If `is_far`, each unit climbs from the best of a design too, and keeps the higher end."""
        region, size = self._own_region, own.shape[1]
        self._ledger.stage = "units"
        tolerance = _PRECISE * self._tolerance**2

        def climbed(starts: Array, frames: Array | None, tolerance: float, repeats: int) -> Ascent:
            units = Ascent(region, starts, frames)
            rounds = _LAST_ROUNDS if is_last else _MAX_ROUNDS
            units.run(lambda points, _: self._values(shared, points), tolerance, rounds, repeats)
            return units

        if is_far:
            tries = region.design(_TRIES * size, self._rng)
            values = self._values(shared, np.broadcast_to(tries[:, None], (len(tries), *own.shape)))
            both = climbed(np.array([own, tries[values.argmax(axis=0)]]), None, _PRECISE, 1)
            margin = _TIE + 2 * both.noise.max(axis=0)
            best = (both.heights[1] > both.heights[0] + margin).astype(int), np.arange(len(own))
            own, frames = both.next_points[best], both.frames[best]
        units = climbed(own[None], frames, tolerance, _REPEATS if is_last else 1)
        if np.isinf(units.heights).any():
            raise NoFiniteValue
        wanted = (_FAR_NOISE if is_far else _FINAL_NOISE) * self._tolerance
        factor = (np.sqrt(np.mean(units.noise**2)) / wanted) ** (2 / self._limits.decay)
        most = max(_MOST_EFFORT, self._limits.least)
        self._effort = min(self._limits.scaled(self._effort, max(factor, 1.0)), most)
        return units

    def _slopes(self, shared: Array, frame: Array, units: Ascent, last: Array) -> Array:
        """How each unit's top moves with the shared coordinates: `last`, corrected."""
        n_units, (frames,) = len(self._layout.own), units.frames
        step, warped = _STEP, self._region.warped
        shifts = frame.T * step * np.sqrt(n_units)
        longest = np.abs(shifts * warped[self._layout.others]).max(axis=1, keepdims=True)
        shifts /= np.maximum(longest / _LONGEST_STEP, 1.0)
        signs = np.array([1.0, -1.0])
        own = units.points[0] + np.multiply.outer(signs, np.moveaxis(frames, -1, 0) * 2 * step)
        moves = np.multiply.outer(signs, shifts)[:, :, None, None]
        values = self._values(shared + moves, own + np.einsum("uij,...j->...ui", last, moves))
        mixed = np.einsum("a,b,ajbiu->uij", signs, signs, values) / (8 * step)
        curvatures = np.where(units.curvatures[0] > LOOSE, units.curvatures[0], np.inf)
        mixed = np.where(np.isfinite(mixed), mixed, 0.0) / curvatures[..., None]
        # What has no curvature stays where it is.
        firm = frames * np.isfinite(curvatures)[:, None] @ np.linalg.inv(frames)
        return firm @ last + frames @ mixed @ np.linalg.inv(shifts.T)

    def _followed(
        self, shared: Array, own: Array, slopes: Array, frame: Array, is_rough: bool
    ) -> SearchResult:
        region = self._region.part(self._layout.others)
        limit = _TRUSTED * np.maximum(region.width, np.abs(shared - region.middle))

        def points_of(points: Array) -> Array:
            points = np.clip(points, shared - limit, shared + limit)
            moves = np.einsum("uij,...j->...ui", slopes, points - shared)
            return self._layout.points(points, self._inside(own + moves))

        self._ledger.stage = "shared"
        return self._search(
            points_of,
            region,
            start=shared,
            covariance=frame @ frame.T,
            tolerance=max(self._tolerance, _ROUGH * is_rough),
        )

    def _inside(self, own: Array) -> Array:
        region = self._own_region
        limit = np.where(region.warped, 2 * BEYOND, np.inf)
        return np.clip(own, region.lower - limit, region.upper + limit)

    def _edges(self, shared: Array, units: Ascent) -> tuple[Array, Array, Flags]:
        """The units' points, moved to any edge that is as high; those edges; and where both are."""
        region, own, (frames,) = self._own_region, units.next_points[0].copy(), units.frames
        sides, is_level = np.zeros(own.shape, int), np.zeros(own.shape, bool)
        is_loose = region.warped & (np.linalg.norm(frames, axis=-1) > NEAR_EDGE)
        least = units.heights[0] - _TIE - units.noise[0]
        for index in np.flatnonzero(is_loose.any(axis=0)):
            ends = np.array([own, own])
            ends[0, :, index] = np.minimum(own[:, index], region.lower[index] - BEYOND)
            ends[1, :, index] = np.maximum(own[:, index], region.upper[index] + BEYOND)
            low, high = (self._values(shared, ends) > least) & is_loose[:, index]
            sides[:, index], is_level[:, index] = high.astype(int) - low, low & high
            own[low & ~high], own[high & ~low] = ends[0, low & ~high], ends[1, high & ~low]
        return own, sides, is_level

    def _result(
        self, shared: SearchResult, units: Ascent, slopes: Array, is_still: bool
    ) -> SearchResult:
        layout, (frames,), (curvatures,) = self._layout, units.frames, units.curvatures
        own, sides, is_level = self._edges(shared.point, units)
        is_firm = curvatures > LOOSE + units.curvature_errors[0]
        inverses = np.where(is_firm, 1 / np.where(is_firm, curvatures, 1.0), 0.0)
        deviations = frames / np.sqrt(np.where(is_firm, curvatures, 1))[:, None]
        misses = units.slope_errors[0] * inverses
        result = layout.widened(shared, own, slopes, deviations, frames * misses[:, None])
        shares = np.square(frames) * inverses[:, None]
        # What moves along a direction with no curvature, of its own or shared, is undetermined.
        is_flat = shared.undetermined & (shared.edges == 0)
        drift = np.square(slopes[..., is_flat] * np.linalg.norm(shared.frame[is_flat], axis=1)).sum(
            -1
        )
        drift += np.sum(np.square(frames) * ~is_firm[:, None], axis=-1)
        result.undetermined[layout.own] = (
            (drift / LOOSE > 2 * shares.sum(-1)) | (sides != 0) | is_level
        )
        result.edges[layout.own] = sides
        errors = shares @ (units.curvature_errors[0] * inverses)[..., None]
        variances = result.whole_covariance().diagonal()
        result.curvature_error[layout.own] = errors[..., 0] / variances[layout.own]
        rise = float(
            np.maximum(units.promises - 2 * np.square(units.slope_errors).sum(-1), 0).max()
        )
        is_rising = shared.status == "converged" and (not is_still or rise > NEGLIGIBLE)
        heights = self._ledger.terms(result.point[None], max(self._effort, shared.effort)).sum()
        height = shared.height if len(shared.point) else float(heights)
        self._ledger.believe(result.point, height)
        return replace(
            result,
            status="rising" if is_rising else shared.status,
            height=height,
            # They would lack the flat directions within units.
            ridges=result.ridges if is_firm.all() and not is_level.any() else None,
            evaluations=self._ledger.evaluations(),
            regret=np.nan_to_num(shared.regret) + float(np.sum(misses * units.slope_errors[0])) / 2,
            noise=shared.noise if len(shared.point) else float(np.linalg.norm(units.noise)),
            effort=shared.effort if len(shared.point) else self._effort,
            promise=max(shared.promise, rise),
        )
