"""The filters' states as a result of `filter_states` holds them, so that a later call can go on.

They are two attributes of the series' `loglik`: JSON text, and one array with all the numbers.
Attributes add no dimension and no variable, and netCDF keeps them.
"""

import json
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ssm_gpo.filters.base import State

# Raise this when the attributes change, or the layout of a filter's state does.
VERSION = 1
_HEADER, _NUMBERS = "filter_state", "filter_state_values"


@dataclass(frozen=True)
class Carried:
    """Of one series, after its last row."""

    filter_type: str
    n_particles: int
    n_members: int
    # Digests of the model, by what they cover, and of the members' parameters.
    model: dict[str, str]
    parameters: str
    # How many calls have led here, and at most how many steps any unit has taken in them.
    n_calls: int
    n_steps: int
    # From `spec.later.continuation.ending_of`.
    ending: str
    # The labels of the units whose particles were cut to fewer, to keep the result small.
    thinned: list[str]
    # By the label of a unit, which is "" outside a panel: the state of each run.
    states: dict[str, list[State]]

    def store(self, loglik: xr.DataArray) -> None:
        """In the attributes of a result's variable."""
        header = {field.name: getattr(self, field.name) for field in fields(self)}
        header["states"] = {label: [x.shape for x in own] for label, own in self.states.items()}
        time = str(loglik.dims[0])
        header |= {"version": VERSION, "extent": [time, _last(loglik[time]), loglik.size]}
        numbers = [state.ravel() for own in self.states.values() for state in own]
        loglik.attrs.update({_HEADER: json.dumps(header), _NUMBERS: np.concatenate(numbers)})

    @classmethod
    def read(cls, result: Any, name: str) -> "Carried":
        """From the variable `name` of what the user gave as `after`."""
        if not isinstance(result, xr.Dataset):
            raise TypeError(
                f"after must be a result of filter_states, not {type(result).__name__}."
            )
        attrs = result.variables[name].attrs if name in result.variables else {}
        if _HEADER not in attrs or _NUMBERS not in attrs:
            raise ValueError(
                f"after has no state of a filter, which filter_states keeps in the attributes of "
                f"{name!r}. It is from another function, model or release, or has lost those. Run "
                "filter_states on the earlier rows again, and pass its result as it is."
            )
        header = json.loads(attrs[_HEADER])
        if (version := header.pop("version")) != VERSION:
            raise ValueError(
                f"after has a filter's state of version {version}, and this release reads version "
                f"{VERSION}. Run filter_states on the earlier rows again."
            )
        _check_extent(result[name], *header.pop("extent"))
        numbers, shapes = np.array(attrs[_NUMBERS], dtype=float, ndmin=1), header.pop("states")
        ends = np.cumsum([rows * columns for own in shapes.values() for rows, columns in own])
        if ends[-1] != numbers.size:
            raise ValueError(
                "The filter's state in after is damaged. Filter the earlier rows again."
            )
        parts = iter(np.split(numbers, ends[:-1]))
        states = {label: [next(parts).reshape(x) for x in own] for label, own in shapes.items()}
        return cls(**header, states=states)


def _check_extent(loglik: xr.DataArray, time: str, last: str, size: int) -> None:
    """Attributes outlive `sel` and `concat`, and the state is that after the original last row."""
    if time not in loglik.coords or not 0 < loglik.size <= size or _last(loglik[time]) != last:
        raise ValueError(
            f"after holds the filter's state at {time} {last}, but it has been cut short or joined "
            "to another result since. Pass the latest result of filter_states as it is. To go on "
            "from an earlier time, filter the rows up to that time."
        )


def _last(times: xr.DataArray) -> str:
    """As text that is the same after a trip through a file."""
    return str(pd.Index(times.values.ravel()[-1:])[0])
