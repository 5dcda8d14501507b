"""The units of a series that was given as a long table. Their rows lie one unit after another."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ssm_gpo._types import Array
from ssm_gpo.spec.data.units import Units, locate_labels, shown
from ssm_gpo.spec.timeline import Lead, Timeline, check_start, step_limit


@dataclass(frozen=True, eq=False)
class Panel:
    """A unit is known by its position in `labels`. `timelines` has those with rows, in order.

    `weights` has, for each label, how many identical units it stands for. None is one each.
    """

    by: str
    labels: pd.Index
    timelines: dict[int, Timeline]
    weights: Array | None = None

    @cached_property
    def rows(self) -> dict[int, slice]:
        ends = np.cumsum([len(x) for x in self.timelines.values()]).tolist()
        return dict(zip(self.timelines, map(slice, [0, *ends], ends), strict=False))

    @cached_property
    def positions(self) -> Array:
        """The unit of each row."""
        return np.repeat(list(self.timelines), [len(x) for x in self.timelines.values()])

    @cached_property
    def stacked(self) -> Timeline:
        """All the rows. It says what kinds of step there are, and cannot be run as it stands."""
        first, *others = own = list(self.timelines.values())
        times, counts, lengths = (
            np.concatenate([getattr(x, name) for x in own])
            for name in ("times", "counts", "lengths")
        )
        index = first.index.append([x.index for x in others])
        return Timeline(index, first.start, times, counts, lengths, first.max_length)

    def by_step(self) -> "Panel":
        return replace(self, timelines={k: x.by_step() for k, x in self.timelines.items()})

    def name(self, series: str, position: int) -> str:
        return f"{series}[{self.labels[position]}]"


def timelines_of(timeline: Timeline, panel: Panel | None) -> dict[Any, Timeline]:
    """By the position of a unit; or, for a single series, by None."""
    return {None: timeline} if panel is None else dict(panel.timelines)


def build_panel(units: Units, t0: Any, dt: Any, lead: Lead, weights: Array | None) -> Panel:
    """All units share one clock. `t0` is one time for all, or a time for each label."""
    axis, rows = units.axis, {k: own for k, own in units.rows().items() if len(own) > lead.rows}
    if not rows:
        lead.refuse()
    limit = None if dt is None else step_limit(axis, dt)
    times = {position: axis.times[units.places[own]] for position, own in rows.items()}
    if not axis.has_distances:
        times = {position: np.arange(float(len(own))) for position, own in rows.items()}
    # A unit with one row has no gap of its own.
    least = min((np.diff(own).min() for own in times.values() if len(own) > 1), default=1.0)
    given, timelines = _by_position(units, t0, list(rows)), {}
    located = {time: axis.locate(time) for time in set(given.values())}
    for position, own in times.items():
        index = axis.index[units.places[rows[position]]]
        start = lead.start(own, least)
        if position in given:
            start = located[given[position]]
            where = f"{index[lead.rows]} for {units.by} {shown(units.labels[position])}"
            check_start(given[position], start, own[lead.rows], where)
        timelines[position] = lead.cut(index, start, own, limit)
    return Panel(units.by, units.labels, timelines, weights)


def _by_position(units: Units, t0: Any, positions: list[int]) -> dict[int, Any]:
    if not isinstance(t0, Mapping | pd.Series):
        return {} if t0 is None else dict.fromkeys(positions, t0)
    labels, times = zip(*t0.items(), strict=True) if len(t0) else ((), ())
    found = locate_labels(labels, units.labels, f"t0 has the {units.by}").tolist()
    if missing := sorted(set(positions) - set(found)):
        raise ValueError(
            f"t0 has no time for {units.by} {shown(units.labels[missing[0]])}. Give every unit "
            "one, or give one time for all."
        )
    return dict(zip(found, times, strict=True))
