"""Unbiased resampling (Douc, Cappé and Moulines 2005). The weights need not sum to one."""

from collections.abc import Callable

import numpy as np

from ssm_gpo._types import Array


def systematic(weights: Array, generator: np.random.Generator) -> Array:
    n, edges = len(weights), weights.cumsum()
    ends = np.minimum((edges / edges[-1] * n + generator.random()).astype(np.intp), n)
    return np.bincount(ends, minlength=n + 1)[:n].cumsum()


def stratified(weights: Array, generator: np.random.Generator, size: int | None = None) -> Array:
    n = size or len(weights)
    return invert_cdf(weights, (np.arange(n) + generator.random(n)) / n)


def multinomial(weights: Array, generator: np.random.Generator) -> Array:
    return invert_cdf(weights, np.sort(generator.random(len(weights))))


def residual(weights: Array, generator: np.random.Generator) -> Array:
    n = len(weights)
    remainders, copies = np.modf(weights / weights.sum() * n)
    certain = np.repeat(np.arange(n), copies.astype(np.intp))
    if len(certain) == n:
        return certain
    return np.concatenate([certain, invert_cdf(remainders, generator.random(n - len(certain)))])


def invert_cdf(weights: Array, uniforms: Array) -> Array:
    edges = weights.cumsum()
    # Rounding must not carry a draw past the last particle that has weight.
    return edges.searchsorted(np.minimum(uniforms * edges[-1], np.nextafter(edges[-1], 0)), "right")


METHODS: dict[str, Callable[[Array, np.random.Generator], Array]] = {
    "systematic": systematic,
    "stratified": stratified,
    "multinomial": multinomial,
    "residual": residual,
}
