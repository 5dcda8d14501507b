"""Which coordinates and which terms belong to each unit."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ssm_gpo.gpo.covariance import SHARED
from ssm_gpo.gpo.result import ByUnit, Ridges, SearchResult
from ssm_gpo.gpo.surrogate import Array


@dataclass(frozen=True)
class Layout:
    """`own` has a row of coordinates for each unit. `owners` has each term's unit, or -1."""

    size: int
    own: Array
    owners: Array

    @classmethod
    def without_units(cls, size: int) -> "Layout":
        return cls(size, np.empty((0, 0), int), np.empty(0, int))

    @cached_property
    def others(self) -> Array:
        return np.setdiff1d(np.arange(self.size), self.own)

    @cached_property
    def _summing(self) -> sparse.csr_array:
        (terms,) = np.nonzero(self.owners >= 0)
        entries = np.ones(len(terms)), (self.owners[terms], terms)
        return sparse.csr_array(entries, shape=(len(self.own), len(self.owners)))

    def by_unit(self, terms: Array) -> Array:
        """The last axis goes from terms to units."""
        sums = (self._summing @ terms.reshape(-1, terms.shape[-1]).T).T
        return np.where(sums < np.inf, sums, -np.inf).reshape(*terms.shape[:-1], len(self.own))

    def points(self, others: Array, own: Array) -> Array:
        """Leading axes are broadcast."""
        points = np.empty((*np.broadcast_shapes(others.shape[:-1], own.shape[:-2]), self.size))
        points[..., self.others], points[..., self.own] = others, own
        return points

    def widened(
        self,
        result: SearchResult,
        own: Array,
        slopes: Array,
        frames: Array,
        errors: Array | None = None,
    ) -> SearchResult:
        """A result over `others`, as one over all coordinates.

        Parameters
        ----------
        result : over `others`, among which the units may have coordinates already.
        own : where the units are. This and the rest are over units and their coordinates.
        slopes : how they move with each shared coordinate of `result`, and then with each that the
            same unit has there.
        frames, errors : with `others` held, square roots of their covariance and of their Monte
            Carlo error's.
        """
        before, n_units = result.structure, len(self.own)
        n_shared = before.loadings.shape[1]
        order = np.argsort(before.units, kind="stable")
        shared, earlier = order[:n_shared], order[n_shared:].reshape(n_units, -1)
        point, with_shared, with_own = (
            self.points(result.point, own),
            *np.split(slopes, [n_shared], -1),
        )

        def followed(moves: Array) -> Array:
            """From moves of `others`, on the last axis, to those of all coordinates."""
            own_moves = np.einsum("uij,...j->...ui", with_shared, moves[..., shared])
            own_moves += np.einsum("uij,...uj->...ui", with_own, moves[..., earlier])
            return self.points(moves, own_moves)

        def moved(points: Array) -> Array:
            return point + followed(points - result.point)

        def joined(old: Array, new: Array) -> Array:
            added = np.zeros((self.size, new.shape[-1]))
            added[self.own] = new
            return np.hstack([followed(old.T).T, added])

        def padded(values: Array) -> Array:
            return self.points(values, np.zeros(self.own.shape)).astype(values.dtype)

        def along(ridges: Ridges) -> Ridges:
            def ends() -> tuple[Array, Array] | None:
                found = ridges.ends()
                return found and (moved(found[0]), found[1])

            return Ridges(ridges.projection, ends)

        seen = result.evaluations
        return replace(
            result,
            point=point,
            evaluations=replace(seen, points=moved(seen.points), estimates=moved(seen.estimates)),
            edges=padded(result.edges),
            near_edges=padded(result.near_edges),
            runaway=None if result.runaway is None else padded(result.runaway),
            undetermined=padded(result.undetermined),
            lopsided=padded(result.lopsided),
            curvature_error=padded(result.curvature_error),
            ridges=result.ridges and along(result.ridges),
            rivals=[
                replace(x, point=moved(x.point), differs=padded(x.differs)) for x in result.rivals
            ],
            by_unit=ByUnit(
                units=self.points(before.units, np.arange(n_units)[:, None]).astype(int),
                loadings=followed(before.loadings.T).T,
                frames=joined(before.frames, frames),
                deviations=joined(before.deviations, frames),
                errors=joined(before.errors, frames[..., :0] if errors is None else errors),
            ),
        )

    def unmeasured(self, result: SearchResult, own: Array, frames: Array) -> SearchResult:
        """As `widened`, for a search that was cut short: the units have no slopes and no errors."""
        before = result.structure
        n_slopes = before.loadings.shape[1] + np.sum(before.units != SHARED) // len(self.own)
        result = self.widened(result, own, np.zeros((*own.shape, n_slopes)), frames)
        parts = result.structure
        unknown = np.where(parts.units[:, None] == SHARED, 0 * parts.deviations, np.nan)
        return replace(result, by_unit=replace(parts, deviations=unknown))
