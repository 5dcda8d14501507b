"""Terms that each stand for several identical rows.

A term that stands for w rows is w times one of them. A sum over the rows is then a sum over the
terms. But a sum of the rows' squares, such as that of their slopes' outer products, is the sum of
the terms' squares over w.
"""

from dataclasses import dataclass

import numpy as np

from ssm_gpo.gpo.surrogate import Array

# With fewer rows than this for each coordinate, any change in them looks like a step.
_ROWS_PER_COORDINATE = 2


@dataclass(frozen=True)
class Weights:
    """`counts` has a positive number for each term, or one for all. Terms are on the last axis."""

    counts: Array | float = 1.0

    def total(self, n_terms: int) -> float:
        """The rows that all the terms stand for."""
        return float(np.broadcast_to(self.counts, n_terms).sum())

    def scaled(self, terms: Array) -> Array:
        """The terms over the root of their counts, so that their squares add up as the rows' do."""
        return terms / np.sqrt(self.counts)

    def centred(self, terms: Array) -> Array:
        """The same, with the mean of the rows taken from each row."""
        mean = terms.sum(axis=-1, keepdims=True) / self.total(terms.shape[-1])
        return self.scaled(terms - self.counts * mean)


def weighted(rows: Array, weights: Array | None) -> Array:
    """The terms that these rows give. One of weight zero is left out, so it may be -inf."""
    return rows if weights is None else rows[..., weights > 0] * weights[weights > 0]


def has_enough_rows(n_rows: int, n_dims: int) -> bool:
    return n_rows >= _ROWS_PER_COORDINATE * n_dims
