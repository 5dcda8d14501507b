"""The transitions that come before each row."""

import contextlib
import datetime
import warnings
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from ssm_gpo._errors import warn
from ssm_gpo._types import Array
from ssm_gpo.spec.time.axis import TimeAxis, shortest_gap
from ssm_gpo.spec.time.rounding import rounding_of, written_rounding
from ssm_gpo.spec.time.zones import DAY

MAX_STEPS = 100_000_000
# 1 / (1 / 49) is slightly above 49, and must not become 50 sub-steps.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Timeline:
    """Row `i`, at `times[i]`, follows `counts[i]` transitions of length `lengths[i]`.

    An event between two rows of the data is a row too. It has no observation, it has the label of
    the next row of the data, and results leave it out: `is_shown` is false there.
    """

    index: pd.Index
    start: float
    times: Array
    counts: Array
    lengths: Array
    max_length: float | None
    is_shown: Array | None = None

    def __len__(self) -> int:
        return len(self.times)

    @property
    def has_sub_steps(self) -> bool:
        return bool(self.counts.max() > 1)

    @property
    def row_starts(self) -> Array:
        """The time of the row before, or of x_0."""
        return self.times - self.counts * self.lengths

    @cached_property
    def step_ends(self) -> Array:
        return np.cumsum(np.maximum(self.counts, 1))

    @property
    def n_steps(self) -> int:
        """A row that no transition leads to counts as one step."""
        return int(self.step_ends[-1])

    def steps(self, numbers: Array) -> tuple[Array, Array, Array]:
        """For each of these steps: its row, the time at which it ends, and if it ends the row."""
        rows, remaining = self.places(numbers)
        return rows, self.times[rows] - remaining * self.lengths[rows], remaining == 0

    def places(self, numbers: Array) -> tuple[Array, Array]:
        """For each of these steps: its row, and how many more steps lead to that."""
        rows = self.step_ends.searchsorted(numbers, "right")
        return rows, self.step_ends[rows] - 1 - numbers

    @cached_property
    def all_steps(self) -> tuple[Array, Array, Array]:
        return self.steps(np.arange(self.n_steps))

    def by_step(self) -> "Timeline":
        """The timeline that has a row for each of these steps."""
        rows, times, _ = self.all_steps
        counts = np.minimum(self.counts[rows], 1)
        return Timeline(self.index[rows], self.start, times, counts, self.lengths[rows], None)

    def step_times(self, row: int) -> Array:
        """The times at which the transitions before `row` end."""
        return self.times[row] - self.lengths[row] * np.arange(self.counts[row] - 1, -1, -1)

    @cached_property
    def shown_rows(self) -> Array:
        """`is_shown`, also where there is no event."""
        return np.ones(len(self), bool) if self.is_shown is None else self.is_shown

    @cached_property
    def next_shown(self) -> Array:
        """For each row, the number among those shown of itself or else of the next."""
        return np.cumsum(self.shown_rows) - self.shown_rows

    def shown(self) -> "Timeline":
        """Without the rows that only end a step at an event. It is for labels, not for running."""
        if self.is_shown is None:
            return self
        own = self.index, self.times, self.counts, self.lengths
        index, times, counts, lengths = (x[self.is_shown] for x in own)
        return Timeline(index, self.start, times, counts, lengths, self.max_length)


class StartError(ValueError):
    """The rows cannot follow x_0. They could still follow earlier rows."""


class Lead(NamedTuple):
    """So many first rows are conditioned on. Unless they are passed through, x_0 is at the last."""

    rows: int = 0
    is_passed: bool = False

    def start(self, times: Array, gap: float) -> float:
        """The default. `gap` is for a single row."""
        if self.rows and not self.is_passed:
            return float(times[self.rows - 1])
        return float(times[0] - (times[1] - times[0] if len(times) > 1 else gap))

    def refuse(self) -> NoReturn:
        raise StartError(
            f"lags conditions on the first {self.rows} rows, and no more are left. Give more rows, "
            "or fewer lags."
        )


class Stepping(NamedTuple):
    """How a gap is cut. Times that differ by no more than `rounding` are the same."""

    max_length: float | None
    rounding: float = 0.0

    def timeline(
        self, index: pd.Index, start: float, times: Array, events: Array | None = None
    ) -> Timeline:
        """From x_0 at `start`, over rows at `times`. A step ends at each of `events` between."""
        is_shown = None
        if events is not None and (between := np.setdiff1d(events, times)).size:
            places = times.searchsorted(between)
            is_shown = np.insert(np.ones(len(times), bool), places, False)
            index = index[np.insert(np.arange(len(times)), places, places)]
            times = np.insert(times, places, between)
        gaps = np.diff(times, prepend=start)
        counts = np.sign(gaps)
        if self.max_length:
            slack = min(self.rounding, self.max_length / 2)
            counts *= np.ceil((gaps - slack) / self.max_length * (1 - _ROUNDING)).clip(1)
        self.check_count(counts.sum())
        lengths, times = gaps / np.maximum(counts, 1), np.ascontiguousarray(times)
        counts = counts.astype(np.int64)
        return Timeline(index, start, times, counts, lengths, self.max_length, is_shown)

    def check_count(self, n_steps: float) -> None:
        if self.max_length and n_steps > MAX_STEPS:
            raise ValueError(
                f"dt={self.max_length:g} cuts the data into {n_steps:,.0f} sub-steps in all, and "
                f"the limit is {MAX_STEPS:,}. Use a larger dt; it is in the units of the index."
            )

    def snapped(self, points: Array, times: Array) -> Array:
        """Each point, or the one of the increasing `times` that it equals but for rounding."""
        after = times.searchsorted(points).clip(max=len(times) - 1)
        neighbours = times[np.stack([(after - 1).clip(0), after])]
        nearest = np.choose(np.abs(neighbours - points).argmin(axis=0), neighbours)
        return np.where(np.abs(nearest - points) <= self.rounding, nearest, points)


def read_stepping(
    axis: TimeAxis, units: Array, dt: Any, events: TimeAxis | None = None
) -> Stepping:
    """`units` has the unit of each row. `events` has the times of a table of them."""
    length = None if dt is None else _step_length(axis, units, dt)
    rounding = rounding_of(axis, units, length)
    if events is not None:
        shortest = min(shortest_gap(axis, units), length or np.inf)
        rounding = max(rounding, sum(written_rounding(x, shortest) for x in (axis, events)))
    return Stepping(length, rounding)


def _step_length(axis: TimeAxis, units: Array, dt: Any) -> float:
    counts_days, length = axis.clock.unit == "days", np.nan
    if isinstance(dt, datetime.timedelta | np.timedelta64 | str | pd.offsets.BaseOffset):
        if not counts_days:
            raise ValueError(f"dt={dt!r} needs an index of dates. Give a number in its units.")
        length = _in_days(dt)
    elif isinstance(dt, Real):
        # A single-precision 0.7 is meant as 0.7, and not as 0.699999988.
        length = float(str(dt)) if isinstance(dt, np.float32) else float(dt)
        is_doubtful = counts_days and not isinstance(axis.index, pd.PeriodIndex)
        if is_doubtful and not np.isclose(shortest_gap(axis, units), [1, np.inf]).any():
            warn(f"dt={length:g} is read as days, not rows. To be explicit, give a pd.Timedelta.")
    if not 0 < length < np.inf:
        raise ValueError(f"dt must be a positive length of time, not {dt!r}.")
    return length


def _in_days(dt: Any) -> float:
    with contextlib.suppress(TypeError, ValueError):
        return pd.Timedelta(dt) / DAY
    with contextlib.suppress(TypeError, ValueError), warnings.catch_warnings(action="ignore"):
        offset = pd.tseries.frequencies.to_offset(dt)
        if isinstance(offset, pd.offsets.Day | pd.offsets.Week):
            return float(offset.n * (7 if isinstance(offset, pd.offsets.Week) else 1))
        if type(offset) is pd.DateOffset:
            return pd.Timedelta(**offset.kwds) * offset.n / DAY
        return pd.Timedelta(offset) / DAY
    raise ValueError(
        f"dt={dt!r} is not a fixed length of time. Give a pd.Timedelta. For steps of a month or a "
        "year, index the data by periods, with to_period(), and give dt as a number of them."
    )


def doubt_of_long_start(timeline: Timeline) -> str | None:
    timeline = timeline.shown()
    first, later = timeline.times[0] - timeline.start, np.diff(timeline.times)
    if not later.size or first <= 3 * later.max():
        return None
    return (
        f"The first interval, from t0 to {timeline.index[0]}, is {first:g} long, and no other "
        f"is longer than {later.max():g}. An accumulator covers all of it. If it is a "
        "run-in, add a row of NaN one usual interval before the first observation."
    )
