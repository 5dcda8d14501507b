"""What `filter_states` needs to go on from an earlier result, and to leave one that it can."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ssm_gpo._errors import warn
from ssm_gpo.checkpoints.fingerprint import series_digests
from ssm_gpo.compiler.ir.graph import Level, Node, toposort
from ssm_gpo.compiler.program import Program
from ssm_gpo.filters.base import State
from ssm_gpo.spec.data.labels import find_labels, label_text
from ssm_gpo.spec.later.continuation import continued, ending_of
from ssm_gpo.spec.series import Series
from ssm_gpo.states.carried import Carried
from ssm_gpo.states.engine import Estimates
from ssm_gpo.states.ensemble import Ensemble

_AFRESH = "or filter all the rows without after="


def go_on(ensemble: Ensemble, after: Any, filter_type: str) -> list[Carried]:
    """Move the ensemble to the end of the result `after`, and return each series' part of that."""
    all_series = ensemble.compiled.series
    earlier = [Carried.read(after, ensemble.labels.name(x, "loglik")) for x in all_series]
    for number, carried in enumerate(earlier):
        _check_same_job(ensemble, number, carried, filter_type)
    pairs = list(zip(all_series, earlier, strict=True))
    compiled = ensemble.compiled.with_series([continued(x, own.ending) for x, own in pairs])
    compiled.programs = [
        replace(program, steps_before=carried.n_steps)
        for program, carried in zip(compiled.programs, earlier, strict=True)
    ]
    states = [_by_position(*pair) for pair in zip(compiled.series, earlier, strict=True)]
    ensemble.resume(compiled, states, earlier[0].n_calls)
    return earlier


def carried_after(
    ensemble: Ensemble, number: int, pieces: Sequence[Estimates], n: int, earlier: Carried | None
) -> Carried:
    """Of the series with this number, from its `pieces` that were filtered with `n` particles."""
    series, program = ensemble.all_series()[number]
    states = dict(earlier.states) if earlier else {}
    thinned = set(earlier.thinned if earlier else ())
    for position, piece in zip(series.timelines, pieces, strict=True):
        label = "" if series.panel is None else label_text(series.panel.labels[position])
        states[label] = piece.states
        (thinned.add if piece.is_thinned else thinned.discard)(label)
    return Carried(
        filter_type=ensemble.choices[number].filter_type,
        n_particles=n,
        n_members=ensemble.size,
        model=series_digests(ensemble.compiled, number),
        parameters=_parameters_digest(ensemble, program),
        n_calls=1 + (earlier.n_calls if earlier else 0),
        n_steps=program.steps_before + program.longest.n_steps,
        ending=ending_of(series, earlier.ending if earlier else None),
        thinned=sorted(thinned),
        states=states,
    )


def _check_same_job(ensemble: Ensemble, number: int, carried: Carried, filter_type: str) -> None:
    program, digests = ensemble.compiled.programs[number], series_digests(ensemble.compiled, number)
    if any(carried.model.get(part, digest) != digest for part, digest in digests.items()):
        raise ValueError(
            f"after is the result of another model than {program.name!r}. Make the model of the "
            f"new rows with ssm.with_data from the earlier one, {_AFRESH}."
        )
    if filter_type not in ("auto", carried.filter_type):
        raise ValueError(
            f"after has the state of filter_type={carried.filter_type!r}, from which "
            f"{filter_type!r} cannot go on. Leave filter_type out, {_AFRESH}."
        )
    if carried.n_members != ensemble.size:
        raise ValueError(
            f"after has filters at {carried.n_members} values of the parameters, and this call has "
            f"{ensemble.size}. Pass the same params and parameter_draws as then, {_AFRESH}."
        )
    if carried.parameters != _parameters_digest(ensemble, program):
        raise ValueError(
            "after was filtered at other values of the parameters, or of a pm.Data, and its states "
            f"hold for those alone. Pass the same params as then, {_AFRESH}."
        )


def _by_position(series: Series, carried: Carried) -> dict[int | None, list[State]]:
    """The states of the units that have new rows, keyed like `series.timelines`."""
    known = list(carried.states)
    labels: dict[int | None, str] = {None: ""}
    if series.panel is not None:
        places = find_labels(series.panel.labels, pd.Index(known))
        found = ((position, places[position]) for position in series.panel.timelines)
        labels = {position: known[place] for position, place in found if place is not None}
    if not set(labels.values()).isdisjoint(carried.thinned):
        warn(
            f"To stay small, after kept fewer than its {carried.n_particles:,} particles for "
            f"{series.name!r}, so the first new rows are less precise. With more draws or "
            "fewer parameter_draws, filter_states keeps more."
        )
    return {position: carried.states[label] for position, label in labels.items()}


def _parameters_digest(ensemble: Ensemble, program: Program) -> str:
    """Of the members, and of each `pm.Data` that the series uses."""

    def inputs() -> list[Node]:
        nodes = toposort([*program.graphs(), *program.observation.values.values()])
        return [x for x in nodes if x.op == "input" and x.level == Level.PARAMETER]

    used = set(program.once("parameter inputs", inputs, given=()))
    used -= {program.unit, *program.tables.values()}
    arrays = [ensemble.draws[name] for name in ensemble.compiled.parameters]
    arrays += [values for node, values in ensemble.data.items() if node in used]
    return hashlib.sha256(b"".join(np.asarray(x, "<f8").tobytes() for x in arrays)).hexdigest()
