"""The probabilities of a discrete state's values, from a sample."""

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.traces.labels import as_declared

# A discrete state with more values than this is a count, and gets no table of probabilities.
_MAX_VALUES = 32


class Frequencies:
    """How often each discrete state has each value, unless it turns out to have many."""

    def __init__(self, names: list[str], n_rows: int) -> None:
        self._shares: dict[str, dict[float, Array]] = {name: {} for name in names}
        self._n_rows = n_rows

    def add(self, rows: range, samples: dict[str, Array]) -> None:
        for name, shares in list(self._shares.items()):
            sample = samples[name]
            values = np.unique(sample).tolist()
            if len({*shares, *values}) > _MAX_VALUES:
                del self._shares[name]
                continue
            for value in values:
                own = shares.setdefault(value, np.zeros((self._n_rows, *sample.shape[2:])))
                own[rows] = np.mean(sample == value, axis=0)

    def probabilities(self) -> dict[str, tuple[Array, Array]]:
        return {
            name: (
                as_declared(np.array(sorted(own)), True),
                np.array([own[x] for x in sorted(own)]),
            )
            for name, own in self._shares.items()
        }
