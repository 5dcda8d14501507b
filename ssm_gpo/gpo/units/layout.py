"""Which coordinates and which terms belong to each unit."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ssm_gpo.gpo.result import Ridges, SearchResult
from ssm_gpo.gpo.surrogate import Array


@dataclass(frozen=True)
class Layout:
    """`own` has a row of coordinates for each unit. `owners` has each term's unit, or -1."""

    size: int
    own: Array
    owners: Array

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

    def blocks(self, blocks: Array) -> Array:
        """A matrix over all coordinates, with one block for each unit."""
        matrix = np.zeros((self.size, self.size))
        matrix[self.own[:, :, None], self.own[:, None, :]] = blocks
        return matrix

    def widened(
        self, result: SearchResult, own: Array, slopes: Array, frames: Array
    ) -> SearchResult:
        """A result over `others`, as one over all coordinates.

        The units are at `own`, and follow the others by `slopes`, over units, their coordinates and
        the others. `frames` gives their errors with the others held.
        """
        following = self.points(np.eye(len(self.others)), np.moveaxis(slopes, -1, 0)).T
        point, frame = self.points(result.point, own), self.blocks(frames)
        frame[:, self.others] = following @ result.frame

        def spread(covariance: Array) -> Array:
            return following @ covariance @ following.T

        def moved(points: Array) -> Array:
            return point + (points - result.point) @ following.T

        def padded(values: Array) -> Array:
            return self.points(values, np.zeros(self.own.shape)).astype(values.dtype)

        def along(ridges: Ridges) -> Ridges:
            def ends() -> tuple[Array, Array] | None:
                found = ridges.ends()
                return found and (moved(found[0]), found[1])

            projection = np.eye(self.size)
            projection[:, self.others] -= following - following @ ridges.projection
            return Ridges(projection, ends)

        seen, within = result.evaluations, self.blocks(frames @ frames.mT)
        return replace(
            result,
            point=point,
            frame=frame,
            evaluations=replace(seen, points=moved(seen.points), estimates=moved(seen.estimates)),
            covariance=spread(result.covariance) + within,
            sandwich=spread(result.sandwich) + within,
            error_covariance=spread(result.error_covariance),
            edges=padded(result.edges),
            undetermined=padded(result.undetermined),
            lopsided=padded(result.lopsided),
            curvature_error=padded(result.curvature_error),
            ridges=result.ridges and along(result.ridges),
            rivals=[
                replace(x, point=moved(x.point), differs=padded(x.differs)) for x in result.rivals
            ],
        )
