"""The units of a panel under one filter: by turns with particles, and side by side without."""

from typing import NamedTuple

import numpy as np

from ssm_gpo._seeds import generator
from ssm_gpo._types import Array
from ssm_gpo.compiler.program import Program, Values
from ssm_gpo.filters.base import Filter, Resampling, Run
from ssm_gpo.spec.panel import Panel
from ssm_gpo.spec.timeline import Timeline

# A unit is padded to the length of its stack, by at most this factor and these steps.
_MOST_PADDING, _FREE_STEPS = 1.5, 16


def run_units(
    engine: Filter, program: Program, values: Values, n: int, seed: int, resampling: Resampling
) -> Run:
    """As one run over all the rows. A unit that fails leaves the others' rows as they are."""
    panel = program.panel
    assert panel is not None
    seeds = generator(seed).integers(2**63, size=len(panel.labels)).tolist()
    runs = {k: engine.run(program.of_unit(values, k), n, seeds[k], resampling) for k in panel.rows}
    worst = min(runs, key=lambda position: runs[position].min_ess)
    rows = np.concatenate([run.rows for run in runs.values()])
    worst_row = panel.rows[worst].start + runs[worst].worst_row
    fell_back = any(run.fell_back for run in runs.values())
    return Run(float(rows.sum()), runs[worst].min_ess, worst_row, rows, fell_back)


class Stack(NamedTuple):
    """Units whose steps are the first of `pattern`'s. A shorter one repeats its last row."""

    pattern: Timeline
    units: Array
    starts: Array
    # Over units and the pattern's rows: the row of the panel, and whether it is not padding.
    rows: Array
    is_own: Array


def stacks_of(panel: Panel, most_units: int) -> list[Stack]:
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
