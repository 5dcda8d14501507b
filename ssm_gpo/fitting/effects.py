"""What the data say of random effects at the estimate, and how good the quadrature is there."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ssm_gpo._types import Array
from ssm_gpo.fitting.target import Target
from ssm_gpo.gpo.result import SearchResult
from ssm_gpo.gpo.units.integral import Integral
from ssm_gpo.likelihood.weights import pooled_runs
from ssm_gpo.traces.fit import RandomEffects

# In standard errors of the estimate: the step over which the effects' means are differenced.
_EXACT_STEP, _NOISY_STEP = 0.01, 1.0
# Runs of each rule that are averaged, if the filter is noisy.
_REPEATS = 4


class Quadrature(NamedTuple):
    """How much a finer rule changes the log-likelihood, and the Monte Carlo error of that."""

    change: float
    noise: float

    @property
    def error(self) -> float:
        """The part that noise does not explain."""
        return float(np.sqrt(max(self.change**2 - (3 * self.noise) ** 2, 0.0)))


def check_quadrature(integral: Integral, result: SearchResult, weights: Array | None) -> Quadrature:
    """Against the next finer rule; or, for the finest, against the one before."""
    points, level = np.tile(result.point, (_REPEATS if result.noise else 1, 1)), integral.level
    found = []
    for rule in (level + 1 if integral.can_be_finer else level - 1, level):
        integral.level = rule
        found.append(pooled_runs(integral(points, result.effort), weights))
    (other, own), _, noise = np.transpose(found)
    return Quadrature(float(other - own), float(np.linalg.norm(noise) / np.sqrt(_REPEATS)))


def with_effects(
    target: Target, integral: Integral, result: SearchResult, error: float
) -> tuple[SearchResult, RandomEffects]:
    """The result over all coordinates, and the effects on their natural scale.

    An error is the conditional one, and what the estimate's own error adds (Kass and Steffey 1989).
    """
    layout, step = integral.layout, _NOISY_STEP if result.noise else _EXACT_STEP
    # The units' own coordinates are moved all at once, since each touches its own effects alone.
    axes, parts, n_shared = result.axes(), result.structure, len(result.frame)
    own_rows = target.layout.own if target.layout else np.empty((len(layout.own), 0), int)
    points = result.point + step * np.vstack([0 * axes[0], axes, -axes])
    nodes = integral.nodes(points, result.effort)
    weights = np.nan_to_num(softmax(nodes.log_weights, axis=0))

    def moments(values: Array) -> tuple[Array, Array, tuple[Array, Array]]:
        """From values over nodes, points, units and elements: means, covariances and slopes.

        The slopes are in the shared coordinates with the unit's own following, and then in those.
        """
        means = np.einsum("npu,npui->pui", weights, values)
        above, below = np.split(means[1:], 2)
        shared, own = np.split(np.moveaxis((above - below) / (2 * step), 0, -1), [n_shared], -1)
        slopes = shared @ np.linalg.inv(result.frame), own @ np.linalg.inv(parts.frames[own_rows])
        deviations = values[:, 0] - means[0]
        return means[0], np.einsum("nu,nui,nuj->uij", weights[:, 0], deviations, deviations), slopes

    own, covariances, (with_shared, with_own) = moments(nodes.points[..., layout.own])
    slopes = np.concatenate([with_shared - with_own @ parts.loadings[own_rows], with_own], axis=-1)
    variances, directions = np.linalg.eigh(covariances)
    frames = directions * np.sqrt(np.maximum(variances, np.finfo(float).eps ** 2))[:, None]
    space, means, errors = target.likelihood.space, {}, {}
    natural = space.to_natural(nodes.points.reshape(-1, space.size))
    for name in target.effects:
        axis = target.ownership.locals[name].axis
        values = np.moveaxis(natural[name], 1 + axis, 1)
        mean, within, (with_shared, with_own) = moments(values.reshape(*weights.shape, -1))
        variance = np.einsum("uii->ui", within)
        variance = variance + np.sum(with_shared @ result.covariance * with_shared, axis=-1)
        variance += np.square(with_own @ parts.deviations[own_rows]).sum(axis=-1)
        means[name], errors[name] = (
            np.moveaxis(x.reshape(values.shape[1:]), 0, axis) for x in (mean, np.sqrt(variance))
        )
    effects = RandomEffects(means, errors, integral.n_nodes, error)
    return layout.widened(result, own, slopes, frames), effects
