"""The units of a series that was given as a long table. Their rows lie one unit after another."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ssm_gpo._types import Array
from ssm_gpo.spec.time.timeline import Timeline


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
        is_shown = None
        if any(x.is_shown is not None for x in own):
            is_shown = np.concatenate([x.shown_rows for x in own])
        return Timeline(index, first.start, times, counts, lengths, first.max_length, is_shown)

    def by_step(self) -> "Panel":
        return replace(self, timelines={k: x.by_step() for k, x in self.timelines.items()})

    def name(self, series: str, position: int) -> str:
        return f"{series}[{self.labels[position]}]"


def timelines_of(timeline: Timeline, panel: Panel | None) -> dict[Any, Timeline]:
    """By the position of a unit; or, for a single series, by None."""
    return {None: timeline} if panel is None else dict(panel.timelines)
