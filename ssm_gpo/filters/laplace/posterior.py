"""The posterior of a linear Gaussian path, given a Gaussian site at each step.

A pass backwards gathers what later sites say of each state, as a precision and a pull. That gives
each step's noise given the state before it, and a pass forwards then gives the moments.
"""

from typing import NamedTuple

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.compiler.native.calling import native_function
from ssm_gpo.filters import exact
from ssm_gpo.filters.exact import strided
from ssm_gpo.filters.laplace import loop


class Chain(NamedTuple):
    """state = offset + matrix @ last state + loading @ noise, and signals = design @ state.

    Each has the steps first, or one entry for all.
    """

    offset: Array
    matrix: Array
    loading: Array
    design: Array


class Sites(NamedTuple):
    """Over steps, the log of a site is pull @ signals - signals @ precision @ signals / 2."""

    precision: Array
    pull: Array


class Posterior(NamedTuple):
    """Over steps. A state is mean + loading @ (pull - gain @ mean + fresh noise).

    There `mean` is the chain's, from the last state. `root` is the Cholesky factor of the
    precision of the chain's own noise.
    """

    loading: Array
    pull: Array
    gain: Array
    root: Array
    # Means given all the sites, and the signals' variances.
    noise: Array
    signals: Array
    variances: Array


def posterior(
    parts: tuple[tuple[Chain, Sites], tuple[Chain, Sites]], native: bool
) -> tuple[Posterior, Posterior]:
    """Of the start, which is a chain of one step from nothing, and of the steps after it."""
    results = []
    for chain, sites in parts:
        (n, k), (d, r) = sites.pull.shape, chain.loading.shape[1:]
        shapes = (d, r), (r,), (r, d), (r, r), (r,), (k,), (k,)
        results.append(Posterior(*(np.zeros((n, *shape)) for shape in shapes)))
    if native:
        stretches = (
            loop.Stretch(
                loop.Sizes._make(sites.pull.shape + chain.loading.shape[1:]),
                loop.Chain(*(strided(x[None]) for x in chain)),
                np.ascontiguousarray(sites.precision),
                np.ascontiguousarray(sites.pull),
                loop.Posterior(*result),
            )
            for (chain, sites), result in zip(parts, results, strict=True)
        )
        room = max(d, k, *(result.pull.shape[1] for result in results))
        work = loop.Work(np.zeros(d * d), np.zeros(d), np.zeros(room * room), np.zeros(room))
        native_function(loop.solve, exact)(*stretches, work)
    else:
        _solve(parts, results)
    return results[0], results[1]


def _solve(parts: tuple[tuple[Chain, Sites], ...], results: list[Posterior]) -> None:
    steps = [
        (Chain(*(x[i % len(x)] for x in chain)), Sites(sites.precision[i], sites.pull[i]), own, i)
        for (chain, sites), own in zip(parts, results, strict=True)
        for i in range(len(sites.pull))
    ]
    size = results[0].loading.shape[1]
    precision, pull = np.zeros((size, size)), np.zeros(size)
    for (offset, matrix, loading, design), site, own, i in steps[::-1]:
        precision, pull = precision + design.T @ site.precision @ design, pull + site.pull @ design
        try:
            own.root[i] = np.linalg.cholesky(
                np.eye(own.root.shape[1]) + loading.T @ precision @ loading
            )
            own.loading[i] = np.linalg.solve(own.root[i], loading.T).T
        except np.linalg.LinAlgError:
            results[1].signals[:] = np.nan
            return
        gain = own.gain[i] = own.loading[i].T @ precision
        own.pull[i] = pull @ own.loading[i]
        precision = precision - gain.T @ gain
        pull = (pull - own.pull[i] @ gain - precision @ offset) @ matrix
        precision = matrix.T @ precision @ matrix
    mean, covariance = np.zeros(size), np.zeros((size, size))
    for (offset, matrix, _, design), _, own, i in steps:
        mean, loading = offset + matrix @ mean, own.loading[i]
        shift = own.pull[i] - own.gain[i] @ mean
        mean, matrix = mean + loading @ shift, matrix - loading @ (own.gain[i] @ matrix)
        covariance = matrix @ covariance @ matrix.T + loading @ loading.T
        own.noise[i], own.signals[i] = shift, design @ mean
        own.variances[i] = (design @ covariance * design).sum(axis=1)
    for own in results:
        own.noise[:] = np.linalg.solve(own.root.swapaxes(1, 2), own.noise[..., None])[..., 0]
