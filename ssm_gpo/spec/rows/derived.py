"""The columns that follow from the times and from `events=`, and the graphs that read them.

A filter knows rows and even sub-steps, and no more. So an event between two rows of the data
becomes a row of its own, and these columns tell a step where it is among the data's rows.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ssm_gpo._errors import quoted, warn
from ssm_gpo._types import Array
from ssm_gpo.spec.data.labels import find_labels
from ssm_gpo.spec.names import AMOUNT, AT_START, RESET, ROW_END, ROW_START
from ssm_gpo.spec.rows.side_tables import Knots, SideColumns
from ssm_gpo.spec.rows.units import Units
from ssm_gpo.spec.time.timeline import Stepping, Timeline

# A message names so many labels at most.
_MOST_NAMED = 5


@dataclass(frozen=True, eq=False)
class Schedule:
    """Where steps end: as `stepping` cuts the gaps, and at the events of `table`, if any."""

    table: SideColumns | None
    units: Units
    stepping: Stepping

    @cached_property
    def _knots(self) -> dict[Any, Knots]:
        return {} if self.table is None else self.table.by_unit(self.units)

    def _of_unit(self, position: int, start: float, times: Array) -> Knots | None:
        """Those that count, each at the row or at the start that it equals but for rounding."""
        if (own := self._knots.get(None) or self._knots.get(position)) is None:
            return None
        amounts = {name: np.nan_to_num(x) for name, x in own.columns.items()}
        # A table that was joined to the data has a row of zeros wherever nothing happens.
        counts = np.any([x.any(axis=tuple(range(1, x.ndim))) for x in amounts.values()], axis=0)
        at = self.stepping.snapped(own.times[counts], np.append(start, times))
        return Knots(at, own.whose, {name: x[counts] for name, x in amounts.items()})

    def timeline(self, position: int, index: pd.Index, start: float, times: Array) -> Timeline:
        """Of a unit's rows at `times`, with a row for each of its events between them."""
        between = None
        if own := self._of_unit(position, start, times):
            between = own.times[(own.times > start) & (own.times < times[-1])]
        return self.stepping.timeline(index, start, times, between)

    def amounts(self, position: int, timeline: Timeline) -> dict[str, Array]:
        """For each column, the totals at the start and then at each row."""
        assert self.table is not None
        times = np.append(timeline.start, timeline.times)
        totals = {k: np.zeros((len(times), *x.shape[1:])) for k, x in self.table.columns.items()}
        if own := self._of_unit(position, timeline.start, timeline.shown().times):
            places = times.searchsorted(own.times, "right") - 1
            is_inside = (places >= 0) & (own.times <= times[-1])
            for name, total in totals.items():
                np.add.at(total, places[is_inside], own.columns[name][is_inside])
                # A row at the start has the same events.
                total[0] += total[1] * (times[0] == times[1])
        return totals

    def warn_of_strangers(self) -> None:
        own = self.table and self.table.units
        if own is None or own.by is None:
            return
        places = find_labels(own.labels, self.units.labels)
        if strangers := [x for x, at in zip(own.labels, places, strict=True) if at is None]:
            warn(
                f"events has rows for {own.by} {quoted(strangers[:_MOST_NAMED])}, which the model "
                "lacks, so they have no effect. Correct the labels, or drop those rows."
            )

    def doubt_of_start(self, timelines: Mapping[Any, Timeline], is_start_read: bool) -> str | None:
        """Of events that come too early to count. `is_start_read` if `initial` takes them all."""
        for position, timeline in timelines.items() if self.table else ():
            found = self._of_unit(position or 0, timeline.start, timeline.shown().times)
            first = np.inf if found is None else found.times.min(initial=np.inf)
            if first < timeline.start or (first == timeline.start and not is_start_read):
                when, start = map(self.units.axis.clock.describe, (first, timeline.start))
                return (
                    f"The event at {when}{self.units.whose(position or 0)} has no effect, since "
                    f"the states start at {start}. Move t0 before it; or to it, and let initial "
                    "take the amount as an argument."
                )
        return None


def derived_columns(
    names: Collection[str],
    timelines: Mapping[int, Timeline],
    events: Schedule,
    continued: Collection[int],
) -> dict[str, Array]:
    """Those of these names, for one unit after another. Units that are `continued` have no x_0."""
    if not names:
        return {}
    parts = [_of_unit(own, events, k, k in continued) for k, own in timelines.items()]
    return {name: np.concatenate([part[name] for part in parts]) for name in sorted(names)}


def _of_unit(
    timeline: Timeline, events: Schedule, position: int, goes_on: bool
) -> dict[str, Array]:
    is_shown = timeline.shown_rows
    # No step starts within half its length of this.
    never = timeline.row_starts - timeline.lengths
    columns = {
        ROW_START: np.where(np.append(True, is_shown[:-1]), timeline.row_starts, never),
        RESET: np.where(np.append(goes_on, is_shown[:-1]), timeline.row_starts, never),
        ROW_END: timeline.times,
    }
    if events.table is not None:
        for name, totals in events.amounts(position, timeline).items():
            columns[AMOUNT.format(name)] = totals[1:]
            columns[AT_START.format(name)] = np.broadcast_to(totals[0], totals[1:].shape)
    return columns
