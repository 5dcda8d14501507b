"""A covariance matrix in the form of a factor model, whose size is linear in a panel's units.

The coordinates vary as x = Λ f + A z. The factors f are shared by all units, and have the
covariance Φ. Each unit has a few standard normal factors z of its own. So

    cov(x_i, x_j) = Λ_i Φ Λ_j' + A_i A_j',

where the last term is there only if i and j belong to the same unit.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ssm_gpo.gpo.surrogate import Array, Flags

# In the place of a unit's position: a coordinate that all units share.
SHARED = -1


@dataclass(frozen=True)
class Covariance:
    """
    Attributes
    ----------
    loadings : Λ, with a row for each coordinate.
    shared : Φ.
    unit_loadings : A, with a row for each coordinate. That of a shared coordinate is zero.
    units : the unit of each coordinate, or `SHARED`.
    """

    loadings: Array
    shared: Array
    unit_loadings: Array
    units: Array

    @classmethod
    def of(cls, matrix: Array) -> "Covariance":
        """An ordinary matrix: each coordinate is a shared factor."""
        size = len(matrix)
        return cls(np.eye(size), matrix, np.zeros((size, 0)), np.full(size, SHARED))

    def diagonal(self) -> Array:
        from_shared = np.sum(self.loadings @ self.shared * self.loadings, axis=1)
        return from_shared + np.square(self.unit_loadings).sum(axis=1)

    def times(self, vectors: Array) -> Array:
        """`vectors @ matrix`, for one vector or a row of them."""
        from_shared = vectors @ self.loadings @ self.shared @ self.loadings.T
        return from_shared + vectors @ self.unit_root @ self.unit_root.T

    def row(self, coordinate: int) -> Array:
        return self.times(1.0 * (np.arange(len(self.units)) == coordinate))

    def part(self, coordinates: Array) -> "Covariance":
        """Of these coordinates alone."""
        return Covariance(
            self.loadings[coordinates],
            self.shared,
            self.unit_loadings[coordinates],
            self.units[coordinates],
        )

    def without(self, is_fixed: Flags) -> "Covariance":
        """With zeros in the rows and columns of these coordinates, even if they held NaN."""
        loadings = np.where(is_fixed[:, None], 0.0, self.loadings)
        is_used = np.count_nonzero(loadings, axis=0) > 0
        shared = np.where(is_used & is_used[:, None], self.shared, 0.0)
        unit_loadings = np.where(is_fixed[:, None], 0.0, self.unit_loadings)
        return Covariance(loadings, shared, unit_loadings, self.units)

    def updated(self, left: Array, right: Array) -> "Covariance":
        """Of (I + left @ right) x. That must not mix the coordinates of different units."""
        return replace(
            self,
            loadings=self.loadings + left @ (right @ self.loadings),
            unit_loadings=self.unit_loadings + left @ (right @ self.unit_loadings),
        )

    def dense(self) -> Array:
        """The matrix itself, whose size is the square of the coordinates."""
        matrix = self.loadings @ self.shared @ self.loadings.T
        within = (self.unit_root @ self.unit_root.T).tocoo()
        matrix[within.row, within.col] += within.data
        return matrix

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        """Normal, about zero, with a row for each draw."""
        root = self.loadings @ _square_root(self.shared)
        draws = rng.standard_normal((count, root.shape[1])) @ root.T
        if self.unit_loadings.size:
            draws += rng.standard_normal((count, self.unit_root.shape[1])) @ self.unit_root.T
        return draws

    @cached_property
    def unit_root(self) -> sparse.csr_array:
        """A, with columns of its own for each unit's factors."""
        size, width = self.unit_loadings.shape
        rows, factors = np.nonzero(self.unit_loadings)
        entries = self.unit_loadings[rows, factors], (rows, self.units[rows] * width + factors)
        return sparse.csr_array(entries, shape=(size, (self.units.max(initial=SHARED) + 1) * width))


def delta_variances(
    jacobian: Iterable[sparse.csr_array], covariances: Sequence[Covariance]
) -> Array:
    """The diagonal of J Σ J', for each Σ in `covariances`.

    J is the sum of the matrices in `jacobian`, of which only one at a time need be in memory. The
    slopes of one value in the coordinates of one unit must all be in the same matrix.
    """
    loadings: list[Array] = [np.zeros(()) for _ in covariances]
    variances: list[Array] = [np.zeros(()) for _ in covariances]
    for part in jacobian:
        for k, covariance in enumerate(covariances):
            loadings[k] = loadings[k] + part @ covariance.loadings
            variances[k] = variances[k] + (part @ covariance.unit_root).power(2).sum(axis=1)
    for k, covariance in enumerate(covariances):
        variances[k] = variances[k] + np.sum(loadings[k] @ covariance.shared * loadings[k], axis=1)
    return np.maximum(variances, 0.0)


def _square_root(covariance: Array) -> Array:
    """By way of the correlations, since the scales may differ by many powers of ten."""
    is_fixed = ~(np.diag(covariance) > 0)
    scales = np.sqrt(np.where(is_fixed, 1.0, np.diag(covariance)))
    correlation = covariance / np.outer(scales, scales)
    try:
        root = np.linalg.cholesky(correlation + np.diag(is_fixed)) * ~is_fixed
    except np.linalg.LinAlgError:
        variances, axes = np.linalg.eigh(correlation)
        root = axes * np.sqrt(np.maximum(variances, 0.0))
    return scales[:, None] * root
