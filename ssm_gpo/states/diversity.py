"""Tell when particles no longer stand for a state's distribution, by running the filter again.

Weights cannot show it. Particles that have all come to one value have the same weight.
"""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import uniform_filter1d

from ssm_gpo._types import Array

REPLICATES = 3
# The variance of a run's mean, over that of the state, is one over the number of independent draws
# that the run is worth. Fewer than this many describe nothing.
_LEAST_WORTH = 5
# That ratio is averaged over so many rows, since one outlier spoils a row or two and no more.
WINDOW = 10
# The share of a state's size below which differences are rounding error.
_ROUNDING = 1e-9


class Diversity:
    def __init__(self) -> None:
        self._ratios: list[Array] = []

    def add(self, samples: Sequence[Array]) -> None:
        """The next rows of independent runs, each over rows, scalars and particles."""
        means = np.array([x.mean(axis=2) for x in samples])
        within = np.mean([x.var(axis=2) for x in samples], axis=0) + (_ROUNDING * means[0]) ** 2
        self._ratios.append(np.nan_to_num(means.var(axis=0, ddof=1) / within).clip(max=1.0))

    def is_lost(self) -> Array:
        """Over rows and scalars."""
        if not self._ratios:
            return np.zeros((0, 0), dtype=bool)
        ratios = np.concatenate(self._ratios)
        return uniform_filter1d(ratios, WINDOW, axis=0) * _LEAST_WORTH > 1
