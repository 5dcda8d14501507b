"""The units of a panel side by side, for filters that take many at once."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.spec.panel import Panel
from ssm_gpo.spec.time.timeline import Timeline

# A unit is padded to the length of its stack, by at most this factor and these steps.
_MOST_PADDING, _FREE_STEPS = 1.5, 16


class Stack(NamedTuple):
    """Units whose steps are the first of `pattern`'s. A shorter one repeats its last row."""

    pattern: Timeline
    units: Array
    starts: Array
    # Over units and the pattern's rows: the row of the panel, and whether it is not padding.
    rows: Array
    is_own: Array


_STACKS: WeakKeyDictionary[Panel, dict[int, list[Stack]]] = WeakKeyDictionary()


def stacks_of(panel: Panel, most_units: int) -> list[Stack]:
    """Each has at most `most_units`. They are kept for as long as the panel lives."""
    known = _STACKS.setdefault(panel, {})
    if most_units not in known:
        known[most_units] = _grouped(panel, most_units)
    return known[most_units]


def _grouped(panel: Panel, most_units: int) -> list[Stack]:
    groups: list[list[int]] = []
    # For the counts of a timeline's steps, the last group whose pattern begins with them.
    hosts: dict[bytes, list[int]] = {}
    lengths = {len(timeline) for timeline in panel.timelines.values()}
    for position in sorted(panel.timelines, key=lambda k: -len(panel.timelines[k])):
        own = panel.timelines[position]
        group = hosts.get(own.counts.tobytes(), [])
        steps = panel.timelines[group[0]].n_steps if group else np.inf
        if len(group) >= most_units or steps > _MOST_PADDING * own.n_steps + _FREE_STEPS:
            groups.append(group := [])
            hosts |= {own.counts[:n].tobytes(): group for n in lengths if n <= len(own)}
        group.append(position)
    return [_stack(panel, group) for group in groups]


def _stack(panel: Panel, group: list[int]) -> Stack:
    pattern = panel.timelines[group[0]]
    firsts, ends = np.array([(panel.rows[k].start, panel.rows[k].stop) for k in group]).T[..., None]
    rows, starts = firsts + np.arange(len(pattern)), [panel.timelines[k].start for k in group]
    return Stack(
        pattern, np.array(group, float), np.array(starts), rows.clip(max=ends - 1), rows < ends
    )
