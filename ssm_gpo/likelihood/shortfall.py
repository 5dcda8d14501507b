"""Find out whether a likelihood is too low because a filter's widest range of counts is too narrow.

A search or a chain may visit such parameters, and no harm is done. So a filter never warns of it on
the way, and each job asks at the values that it returns.
"""

from collections.abc import Mapping

import numpy as np

from ssm_gpo._errors import warn
from ssm_gpo._types import Array
from ssm_gpo.compiler.program import Program, Values
from ssm_gpo.filters.base import Filter, Settings
from ssm_gpo.likelihood.function import Likelihood

# Of many points, so many are checked at even distances, and the extremes of so many scalars.
_N_SPREAD, _N_EXTREMES = 100, 50
# A check costs a run, so only one call in so many starts one. So many in a row are a stay.
_CALLS_PER_CHECK, _LONG_STAY = 8, 8


def shortfall_at(likelihood: Likelihood, natural: Mapping[str, Array]) -> str:
    """The warning, or "" if there is none. `natural` has the points on a leading axis."""
    for choice, program in zip(likelihood.choices, likelihood.compiled.programs, strict=True):
        for i in _to_check(natural) if choice.traits.can_fall_short else ():
            values = likelihood.values({name: x[i] for name, x in natural.items()})
            if shortfall := choice.filter.run_series(program, values, Settings()).shortfall:
                return shortfall
    return ""


def _to_check(natural: Mapping[str, Array]) -> Array:
    """The range cuts off a posterior's tail, so few of its draws may be near the edge."""
    if not natural:
        return np.zeros(1, int)
    # The parameters with the fewest elements come first, as they are shared by the most rows.
    columns = sorted((x.reshape(len(x), -1) for x in natural.values()), key=np.size)
    scalars = np.hstack(columns)[:, :_N_EXTREMES]
    spread = np.linspace(0, len(scalars) - 1, _N_SPREAD).astype(int)
    return np.unique([*spread, *scalars.argmin(axis=0), *scalars.argmax(axis=0)])


def warn_of_shortfall(likelihood: Likelihood, natural: Mapping[str, Array]) -> None:
    if shortfall := shortfall_at(likelihood, natural):
        warn(shortfall)


class Watch:
    """Warns once, for a sampler or an optimiser of PyMC's, whose result we never see.

    One that strays beyond the range comes back within a few calls. One that stays has a reason to.
    """

    def __init__(self, engine: Filter, program: Program) -> None:
        self._filter, self._program = engine, program
        self._is_active = engine.traits.can_fall_short
        self._n_calls = self._n_in_a_row = 0

    def see(self, values: Values) -> None:
        """Call it at each point whose likelihood is not zero."""
        self._n_calls += 1
        if self._is_active and (self._n_in_a_row or self._n_calls % _CALLS_PER_CHECK == 0):
            shortfall = self._filter.run_series(self._program, values, Settings()).shortfall
            self._n_in_a_row = self._n_in_a_row + 1 if shortfall else 0
            if self._n_in_a_row == _LONG_STAY:
                self._is_active = False
                warn(shortfall)
