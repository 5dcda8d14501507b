"""`covariates=`: a table on a time axis of its own, read by linear interpolation."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from ssm_gpo._errors import quoted
from ssm_gpo._types import Array, Tensor
from ssm_gpo.spec.data.covariate_table import Knots
from ssm_gpo.spec.data.time_axis import TimeAxis
from ssm_gpo.spec.timeline import Timeline

# As a share of the table's span: how far outside it rounding may put a time.
_ROUNDING = 1e-9
# A lookup cuts the span into so many even buckets for each interval, and searches within one.
_BUCKETS_PER_INTERVAL = 2


@dataclass(frozen=True, eq=False)
class Covariates:
    """The columns in use, on the data's `axis`.

    `knots` is by the position of a unit, or has None alone if there is one table for all.
    `late` has the names that `transition` or `observation` takes, which a forecast needs.
    """

    axis: TimeAxis
    knots: Mapping[Any, Knots]
    late: Collection[str]

    @property
    def names(self) -> list[str]:
        return list(next(iter(self.knots.values())).columns)

    def of_unit(self, position: int | None) -> Knots:
        return self.knots[None if None in self.knots else position]

    def check_span(self, position: int | None, first: float, last: float, needs: str) -> None:
        """`needs` is such as "the forecast"."""
        times, whose, _ = self.of_unit(position)
        slack = _ROUNDING * max(times[-1] - times[0], abs(times[-1]))
        gaps = [(first, min(times[0], last))] if first < times[0] - slack else []
        gaps += [(max(times[-1], first), last)] if last > times[-1] + slack else []
        if gaps:
            runs, *missing = (
                " to ".join(map(self.axis.describe, ends))
                for ends in [(times[0], times[-1]), *gaps]
            )
            raise ValueError(
                f"covariates{whose} runs from {runs}, and {needs} also needs {quoted(self.names)} "
                f"from {' and from '.join(missing)}. Covariates are never extrapolated: index the "
                "table by time, and extend it over that range."
            )

    def at_rows(self, timelines: Mapping[Any, Timeline]) -> dict[str, Array]:
        """With the rows of one unit after those of another."""

        def own(position: int | None, name: str) -> Array:
            times, _, columns = self.of_unit(position)
            at = timelines[position].times
            return np.apply_along_axis(lambda x: np.interp(at, times, x), 0, columns[name])

        return {name: np.concatenate([own(k, name) for k in timelines]) for name in self.names}

    def graphs(self, time: Tensor, unit: Tensor | None) -> dict[str, Tensor]:
        """Each column at a symbolic time. It is arithmetic and indexing, which the kernel runs."""
        tables = list(self.knots.values())
        which: Any = 0
        if None not in self.knots:
            assert unit is not None
            numbers = pd.Index(list(self.knots)).get_indexer(range(max(self.knots) + 1))
            which = _entry(numbers.clip(0), unit)
        times = np.concatenate([x.times for x in tables])
        time, knot = _locate([x.times for x in tables], time, which)
        # After a table's last knot there is no interval, and the share of one is zero.
        gaps = np.concatenate([np.diff(x.times, append=np.inf) for x in tables])
        share = (time - _entry(times, knot)) / _entry(gaps, knot)

        def interpolated(name: str) -> Tensor:
            columns = [x.columns[name] for x in tables]
            rises = np.concatenate([np.diff(x, axis=0, append=x[-1:]) for x in columns])
            return _entry(np.concatenate(columns), knot) + share * _entry(rises, knot)

        return {name: interpolated(name) for name in self.names}


def _locate(tables: list[Array], time: Tensor, which: Any) -> tuple[Tensor, Tensor]:
    """The time, kept within table number `which`; and the last knot up to it, among all tables'."""
    counts = np.array([_BUCKETS_PER_INTERVAL * (len(x) - 1) + 1 for x in tables])
    lows, highs = np.array([x[[0, -1]] for x in tables]).T
    densities = (counts - 1) / np.where(highs > lows, highs - lows, 1.0)
    ends, firsts, crowd = np.cumsum([len(x) for x in tables]), [], 1
    for own, count, density, end in zip(tables, counts, densities, ends, strict=True):
        buckets = np.floor((own - own[0]) * density)
        firsts.append(end - len(own) + (buckets.searchsorted(np.arange(count)) - 1).clip(0))
        crowd = max(crowd, int(np.bincount(buckets.astype(int)).max()))
    low, last, times = _entry(lows, which), _entry(ends - 1, which), np.concatenate(tables)
    time = pt.clip(time, low, _entry(highs, which))
    bucket = pt.floor((time - low) * _entry(densities, which))
    knot = _entry(np.concatenate(firsts), _entry(np.cumsum(counts) - counts, which) + bucket)
    for power in reversed(range(crowd.bit_length())):
        later = pt.minimum(knot + 2**power, last)
        knot = pt.switch(_entry(times, later) <= time, later, knot)
    return time, knot


def _entry(values: Array, position: Any) -> Tensor:
    if isinstance(position, int):
        return pt.constant(values[position], dtype="float64")
    return pt.constant(values.astype(float))[position.astype("int64")]
