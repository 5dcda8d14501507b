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
from ssm_gpo.spec.data.labels import as_labels, find_labels
from ssm_gpo.spec.inputs.side_tables import Knots, SideColumns
from ssm_gpo.spec.inputs.units import Units
from ssm_gpo.spec.names import AMOUNT, AT_START, RESET, ROW_END, ROW_START
from ssm_gpo.spec.rows.needs import Needs
from ssm_gpo.spec.time.timeline import Stepping, Timeline

# A message names so many labels at most.
_MOST_NAMED = 5
# Two events are one if they agree to so many digits.
_KEY_DIGITS = 12


@dataclass(frozen=True, eq=False)
class Schedule:
    """Where steps end: as `stepping` cuts the gaps, and at the events of `table`, if any."""

    table: SideColumns | None
    units: Units
    stepping: Stepping

    @cached_property
    def _knots(self) -> dict[Any, Knots]:
        return {} if self.table is None else self.table.by_unit(self.units)

    def _events_of(self, position: int, start: float, times: Array) -> Knots | None:
        """Those that count, each at the row or at the start that it equals but for rounding."""
        if (own := self._knots.get(None) or self._knots.get(position)) is None:
            return None
        amounts = {name: np.nan_to_num(x) for name, x in own.columns.items()}
        # A table that was joined to the data has a row of zeros wherever nothing happens.
        is_some = np.any(list(map(_is_some, amounts.values())), axis=0)
        at = self.stepping.snapped(own.times[is_some], np.append(start, times))
        return Knots(at, own.whose, {name: x[is_some] for name, x in amounts.items()})

    def timeline(self, position: int, index: pd.Index, start: float, times: Array) -> Timeline:
        """Of a unit's rows at `times`, with a row for each of its events between them."""
        between = None
        if own := self._events_of(position, start, times):
            between = own.times[(own.times > start) & (own.times < times[-1])]
        return self.stepping.timeline(index, start, times, between)

    def amounts(self, position: int, timeline: Timeline) -> dict[str, Array]:
        """For each column, the totals at the start and then at each row."""
        assert self.table is not None
        times = np.append(timeline.start, timeline.times)
        totals = {k: np.zeros((len(times), *x.shape[1:])) for k, x in self.table.columns.items()}
        if own := self._events_of(position, timeline.start, timeline.shown().times):
            places = times.searchsorted(own.times, "right") - 1
            is_inside = (places >= 0) & (own.times <= times[-1])
            for name, total in totals.items():
                np.add.at(total, places[is_inside], own.columns[name][is_inside])
                if times[0] == times[1]:
                    # The first row is at the start, so `initial` gets its events too.
                    total[0] = total[1]
        return totals

    def past(self, position: int, end: float) -> dict[str, float]:
        """The times of a unit's events up to `end`, by a key that tells their amounts too."""
        if (own := self._events_of(position, end, np.empty(0))) is None:
            return {}
        amounts = np.hstack(
            [x.reshape(len(x), np.prod(x.shape[1:], dtype=int)) for x in own.columns.values()]
        )
        rows = np.column_stack([own.times, amounts])[own.times <= end]
        texts = (" ".join(f"{x:.{_KEY_DIGITS}g}" for x in row) for row in rows)
        return dict(zip(texts, rows[:, 0].tolist(), strict=True))

    def warn_of_strangers(self, former: Collection[Any] = ()) -> None:
        """`former` has the labels of earlier data, which may only pause while others go on."""
        own = self.table and self.table.units
        if own is None or own.by is None:
            return
        places = find_labels(own.labels, self.units.labels)
        if len(former) and any(place is not None for place in places):
            places = find_labels(own.labels, as_labels([*self.units.labels, *former]))
        if strangers := [x for x, at in zip(own.labels, places, strict=True) if at is None]:
            warn(
                f"events has rows for {own.by} {quoted(strangers[:_MOST_NAMED])}, which the model "
                "lacks, so they have no effect. Correct the labels, or drop those rows."
            )

    def doubts(
        self, timelines: Mapping[Any, Timeline], needs: Needs, continued: Collection[int] = ()
    ) -> list[str]:
        """Of events that have no effect, or one that is hardly meant: the first of each kind.

        Units that are `continued` have had their earlier events.
        """
        found: dict[str, str] = {}
        for key, timeline in timelines.items() if self.table else ():
            own = self._doubts_of(key or 0, timeline, needs)
            if (key or 0) in continued:
                own.pop("early", None)
            found = own | found
        return list(found.values())

    def _doubts_of(self, position: int, timeline: Timeline, needs: Needs) -> dict[str, str]:
        rows, start, found = timeline.shown(), timeline.start, {}
        if (own := self._events_of(position, start, rows.times)) is None:
            return {}

        def first(times: Array) -> str:
            return f"The event at {self.units.axis.clock.describe(times.min())}{own.whose}"

        for name, reader in needs.events.items():
            times = own.times[_is_some(own.columns[name])]
            if (early := times[times < start if reader.in_initial else times <= start]).size:
                found["early"] = (
                    f"{first(early)} has no effect, since the states start at "
                    f"{self.units.axis.clock.describe(start)}. Move t0 before it; or to it, and "
                    "let initial take the amount as an argument."
                )
            unread = times[(times > start) & (times <= rows.times[-1]) & (not reader.in_steps)]
            if (unread := np.setdiff1d(unread, rows.times if reader.observed else [])).size:
                found["unread"] = (
                    f"{first(unread)} has no effect, since transition does not take {name!r}."
                )
        if "dt" not in needs.time_arguments and timeline.is_shown is not None:
            plain = self.stepping.timeline(rows.index, start, rows.times)
            if plain.counts.sum() < timeline.counts.sum():
                found["step"] = (
                    f"{first(timeline.times[~timeline.is_shown])} is between two steps, and adds a "
                    "whole one, since transition does not take dt. Let it take dt, or move the "
                    "event to the end of a step."
                )
        return found


def _is_some(amounts: Array) -> Array:
    """For each event, whether any element of it is not zero."""
    return np.asarray(amounts.any(axis=tuple(range(1, amounts.ndim))))


def derived_columns(
    names: Collection[str],
    timelines: Mapping[int, Timeline],
    events: Schedule,
    continued: Collection[int],
) -> dict[str, Array]:
    """Those of these names, for one unit after another. Units that are `continued` have no x_0."""
    if not names:
        return {}
    parts = [_all_columns(own, events, k, k in continued) for k, own in timelines.items()]
    return {name: np.concatenate([part[name] for part in parts]) for name in sorted(names)}


def _all_columns(
    timeline: Timeline, events: Schedule, position: int, goes_on: bool
) -> dict[str, Array]:
    def starts(is_marked: Array) -> Array:
        """A step is a row's first if it starts at this time. Elsewhere it is too early for any."""
        return np.where(is_marked, timeline.row_starts, timeline.row_starts - timeline.lengths)

    follows_data = timeline.shown_rows[:-1]
    columns = {
        ROW_START: starts(np.append(True, follows_data)),
        RESET: starts(np.append(goes_on, follows_data)),
        ROW_END: timeline.times,
    }
    if events.table is not None:
        for name, totals in events.amounts(position, timeline).items():
            columns[AMOUNT.format(name)] = totals[1:]
            columns[AT_START.format(name)] = np.broadcast_to(totals[0], totals[1:].shape)
    return columns
