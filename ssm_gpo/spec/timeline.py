"""The transitions that come before each row."""

import datetime
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from ssm_gpo._errors import warn
from ssm_gpo._types import Array
from ssm_gpo.spec.data.time_axis import DAY, TimeAxis, is_labels, read_time_axis

MAX_STEPS = 100_000_000
# 1 / (1 / 49) is slightly above 49, and must not become 50 sub-steps.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Timeline:
    """Row `i`, at `times[i]`, follows `counts[i]` transitions of length `lengths[i]`."""

    index: pd.Index
    start: float
    times: Array
    counts: Array
    lengths: Array
    max_length: float | None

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

    def continued(self, index: pd.Index) -> "Timeline":
        """The timeline of later rows, which starts where this one ends."""
        times = self.times[-1] + np.arange(1.0, len(index) + 1)
        if not is_labels(self.index):
            times = read_time_axis(self.index.append(index)).times[len(self) - 1 :]
            # A unit's clock may have started before its own first row.
            times = times[1:] + (self.times[-1] - times[0])
        return cut(index, float(self.times[-1]), times, self.max_length)


class Lead(NamedTuple):
    """So many first rows are conditioned on. Unless they are passed through, x_0 is at the last."""

    rows: int = 0
    is_passed: bool = False

    def start(self, times: Array, gap: float) -> float:
        """The default. `gap` is for a single row."""
        if self.rows and not self.is_passed:
            return float(times[self.rows - 1])
        return float(times[0] - (times[1] - times[0] if len(times) > 1 else gap))

    def cut(self, index: pd.Index, start: float, times: Array, limit: float | None) -> Timeline:
        """Without the rows that are conditioned on and that no transition leads to."""
        first = int(times[: self.rows].searchsorted(start, "right"))
        return cut(index[first:], start, times[first:], limit)

    def refuse(self) -> NoReturn:
        raise ValueError(
            f"lags conditions on the first {self.rows} rows, and no more are left. Give more rows, "
            "or fewer lags."
        )


def build_timeline(axis: TimeAxis, t0: Any, dt: Any, lead: Lead = Lead()) -> Timeline:  # noqa: B008
    times = axis.times
    if len(times) <= lead.rows:
        lead.refuse()
    start = lead.start(times, 1.0) if t0 is None else axis.locate(t0)
    check_start(t0, start, times[lead.rows], axis.index[lead.rows])
    return lead.cut(axis.index, start, times, None if dt is None else step_limit(axis, dt))


def check_start(t0: Any, start: float, first: float, where: Any) -> None:
    if start > first:
        raise ValueError(
            f"t0={t0!r} is after the first row, at {where}. "
            "Put t0 at or before it, or drop the earlier rows."
        )


def warn_of_long_start(timeline: Timeline) -> None:
    first, later = timeline.times[0] - timeline.start, np.diff(timeline.times)
    if later.size and first > 3 * later.max():
        warn(
            f"The first interval, from t0 to {timeline.index[0]}, is {first:g} long, and no other "
            f"is longer than {later.max():g}. An accumulator covers all of it. If it is a "
            "run-in, add a row of NaN one usual interval before the first observation."
        )


def step_limit(axis: TimeAxis, dt: Any) -> float:
    length = np.nan
    if isinstance(dt, datetime.timedelta | np.timedelta64 | str):
        if not axis.counts_days:
            raise ValueError(f"dt={dt!r} needs an index of dates. Give a number in its units.")
        length = pd.Timedelta(dt) / DAY
    elif isinstance(dt, Real):
        length = float(dt)
        if axis.counts_days and len(axis.times) > 1 and np.diff(axis.times).min() != 1:
            warn(f"dt={dt:g} is read as days, not rows. To be explicit, give a pd.Timedelta.")
    if not 0 < length < np.inf:
        raise ValueError(f"dt must be a positive length of time, not {dt!r}.")
    return length


def cut(index: pd.Index, start: float, times: Array, max_length: float | None) -> Timeline:
    gaps = np.diff(times, prepend=start)
    counts = np.ceil(gaps / max_length * (1 - _ROUNDING)) if max_length else np.sign(gaps)
    if counts.sum() > MAX_STEPS:
        raise ValueError(
            f"dt={max_length:g} cuts the series into {counts.sum():,.0f} sub-steps, and the limit "
            f"is {MAX_STEPS:,}. Use a larger dt; it is in the units of the index."
        )
    lengths = gaps / np.maximum(counts, 1)
    times = np.ascontiguousarray(times)
    return Timeline(index, start, times, counts.astype(np.int64), lengths, max_length)
