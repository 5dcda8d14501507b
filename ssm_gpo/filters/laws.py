"""The forms in which a filter gives the law of the states at some consecutive rows.

`Traits.law` names the form. A "sample" is a plain array over rows, the scalars of the state, and
equally weighted draws. Every law is from before the accumulators are reset.
"""

from typing import NamedTuple

import numpy as np

from ssm_gpo._types import Array


class Moments(NamedTuple):
    """Over rows and scalars. What is still flat has a mean of NaN and an infinite deviation."""

    mean: Array
    sd: Array


class Normals(NamedTuple):
    """A "normal" law for each row: mean + flat @ anything + loading @ standard normal noise."""

    mean: Array
    flat: Array
    loading: Array

    def moments(self) -> Moments:
        is_flat = self.flat.any(axis=-1)
        sd = np.sqrt(np.einsum("...j,...j->...", self.loading, self.loading))
        return Moments(np.where(is_flat, np.nan, self.mean), np.where(is_flat, np.inf, sd))

    def draw(self, out: Array, generator: np.random.Generator) -> None:
        """Fill `out`, over rows, scalars and independent draws. What is still flat is NaN."""
        n_rows, _, n_noises = self.loading.shape
        noise = generator.standard_normal((n_rows, n_noises, out.shape[2]))
        # With one noise, a product of matrices is several times slower than a plain one.
        (np.multiply if n_noises == 1 else np.matmul)(self.loading, noise, out=out)
        out += self.moments().mean[..., None]


class NormalLaws(NamedTuple):
    """What `Pass.record` gives if the law is "normal"."""

    states: Normals
    # Of each observed element, given the earlier rows.
    predicted: Moments


class Probabilities(NamedTuple):
    """A "table" for each row: the probability of each joint state."""

    # Over the joint states and the scalars.
    values: Array
    # Over rows and joint states.
    chances: Array


class TableLaws(NamedTuple):
    """What `Pass.record` gives if the law is a "table"."""

    states: Probabilities
    # The chances of the same joint states, given the earlier rows.
    predicted: Array
