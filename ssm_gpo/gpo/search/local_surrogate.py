"""Gaussian processes for the neighbourhood of a point, in coordinates shaped by the curvature.

A kernel (z·z')^k is a random polynomial of degree k, so a sum of them is a prior over Taylor
series. Gradient and Hessian at the origin are then linear in the data, with known covariance,
and skew goes to the higher terms instead of biasing them.
"""

import numpy as np
from scipy.spatial.distance import cdist

from ssm_gpo.gpo.surrogate import Array, Surrogate, matern

MATERN_LENGTH = 2.0


def _radial(points: Array) -> Array:
    return points * (points * points).sum(axis=1, keepdims=True)


class LocalSurrogate(Surrogate):
    """Polynomial plus Matérn 3/2 kernel, about the prior mean -sum(curvature z²) / 2.

    `variances[k]` is the prior variance of the terms of degree k at unit distance, and
    `roughness` that of the Matérn part. `scale_skew` is the variance of the terms z_i |z|², which
    arise when one coordinate is a scale that sets the curvature of all the others. `noise` has one
    variance for each point.
    """

    def __init__(
        self,
        points: Array,
        values: Array,
        noise: Array,
        *,
        curvature: Array,
        variances: Array,
        roughness: float = 0.0,
        scale_skew: float = 0.0,
    ) -> None:
        self.points_, self.noise, self.whitener_ = points, noise, None
        self.curvature, self.variances, self.roughness = curvature, variances, roughness
        self.scale_skew, self.radial_points_ = scale_skew, _radial(points)
        residuals = values - self.prior_mean(points)
        self.weights_ = self.whitener().T @ (self.whitener() @ residuals)

    def _polynomial(self, products: Array) -> Array:
        total = self.variances[-1] * products
        for variance in self.variances[-2:0:-1]:
            total += variance
            total *= products
        return total + self.variances[0]

    def prior_mean(self, points: Array) -> Array:
        return -0.5 * ((points * points) @ self.curvature)

    def prior_variance(self, points: Array) -> Array:
        squares = (points * points).sum(axis=1)
        return self._polynomial(squares) + self.roughness + self.scale_skew * squares**3

    def cross_covariance(self, points: Array) -> Array:
        covariance = self._polynomial(points @ self.points_.T)
        if self.roughness:
            covariance += self.roughness * matern(cdist(points, self.points_) / MATERN_LENGTH)
        if self.scale_skew:
            covariance += self.scale_skew * _radial(points) @ self.radial_points_.T
        return covariance

    def noise_variance(self) -> Array:
        return self.noise

    def cubic_slopes(self, points: Array) -> Array:
        """Gradient of the posterior mean's cubic terms, at each of `points`."""
        products = (points @ self.points_.T) ** 2
        slopes = 3 * self.variances[3] * (products * self.weights_) @ self.points_
        skew = self.scale_skew * (self.weights_ @ self.radial_points_)
        squares = (points * points).sum(axis=1, keepdims=True)
        return slopes + squares * skew + 2 * (points @ skew)[:, None] * points

    def gradient(self) -> Array:
        """Posterior mean of the polynomial part's gradient at the origin."""
        return self.variances[1] * (self.weights_ @ self.points_)

    def information(self) -> Array:
        """Posterior mean of minus the polynomial part's Hessian at the origin."""
        update = 2 * self.variances[2] * (self.points_.T * self.weights_) @ self.points_
        return np.diag(self.curvature) - update

    def gradient_covariance(self) -> Array:
        explained = self.whitener() @ (self.variances[1] * self.points_)
        return self.variances[1] * np.eye(len(self.curvature)) - explained.T @ explained

    def curvature_error(self, directions: Array) -> tuple[Array, Array]:
        """Posterior variance of the curvature along each column, and the part due to noise."""
        explained = self.whitener() @ (2 * self.variances[2] * (self.points_ @ directions) ** 2)
        prior = 4 * self.variances[2] * (directions**2).sum(axis=0) ** 2
        total = np.maximum(prior - (explained**2).sum(axis=0), 0.0)
        return total, self.noise @ (self.whitener().T @ explained) ** 2


class BentSurrogate(LocalSurrogate):
    """Adds to a fitted surrogate the one quartic term that its cubic terms foretell.

    A ridge -(y - k x²)² / 2 has the cubic term k x² y and the quartic term -k² x⁴ / 2, which a
    prior that treats all directions alike would take for curvature along x. In general the
    quartic term is a multiple, between about -1/2 and 0, of the cubic's squared gradient.
    """

    MEAN, VARIANCE = -0.3, 0.25

    def __init__(self, straight: LocalSurrogate, values: Array) -> None:
        self.straight = straight
        self.bends_ = self._bend(straight.points_)
        super().__init__(
            straight.points_,
            values,
            straight.noise,
            curvature=straight.curvature,
            variances=straight.variances,
            scale_skew=straight.scale_skew,
        )

    def _bend(self, points: Array) -> Array:
        return (self.straight.cubic_slopes(points) ** 2).sum(axis=1)

    def prior_mean(self, points: Array) -> Array:
        return super().prior_mean(points) + self.MEAN * self._bend(points)

    def prior_variance(self, points: Array) -> Array:
        return super().prior_variance(points) + self.VARIANCE * self._bend(points) ** 2

    def cross_covariance(self, points: Array) -> Array:
        bent = self.VARIANCE * np.outer(self._bend(points), self.bends_)
        return super().cross_covariance(points) + bent
