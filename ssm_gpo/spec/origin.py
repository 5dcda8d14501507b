"""Where `t` is zero. A trace records it, since its parameters mean nothing on another clock."""

import hashlib
import itertools
import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ssm_gpo.spec.data.labels import label_text
from ssm_gpo.spec.series import Series

# The attributes of a trace that hold the record of its clocks, and that of its data's labels.
ORIGIN, LABELS = "time_origin", "label_digests"
_KEEP_THE_CLOCK = (
    "To keep the clock, make the model with ssm.with_data from the one that was fitted"
)


def records(all_series: Sequence[Series]) -> dict[str, str]:
    """Attributes for a trace. Both are JSON: the origins by series, and the digests by column."""
    origins = {series.name: origin_of(series) for series in all_series if series.source}
    digests = {k: labels_digest(x) for one in all_series for k, x in one.element_labels.items()}
    return {ORIGIN: json.dumps(origins), LABELS: json.dumps(digests)}


def labels_digest(labels: Iterable[Any]) -> str:
    return hashlib.sha256(json.dumps(list(map(label_text, labels))).encode()).hexdigest()


def origin_of(series: Series) -> dict[str, Any]:
    """Rows with no times count from the first, which its values then stand for."""
    assert series.source is not None
    units, columns = series.source.data.units, series.source.data.columns
    origin: dict[str, Any] = {"zero": units.axis.clock.zero, "unit": units.axis.clock.unit}
    origin["reads_t"] = "t" in series.source.needs.time_arguments
    if units.by is None and np.array_equal(units.axis.index, range(len(units.positions))):
        first = np.concatenate([np.ravel(columns[name][0]) for name in series.observed])
        origin["first_row"] = [f"{value:.6g}" for value in first]
    return origin


def doubts_of_origin(record: str, all_series: Sequence[Series]) -> list[str]:
    """If a model that reads the time counts it otherwise than the fitted one did."""
    fitted, doubts = json.loads(record), []
    for series in all_series:
        is_alone = len(fitted) == len(all_series) == 1
        old = next(iter(fitted.values())) if is_alone else fitted.get(series.name)
        if old is None or series.source is None:
            continue
        new, taken = origin_of(series), series.source.needs.time_arguments
        if taken and old["unit"] and new["unit"] and old["unit"] != new["unit"]:
            doubts.append(
                f"The parameters were fitted with the time in {old['unit']}, and {series.name!r} "
                f"has it in {new['unit']}, so they mean something else here. {_KEEP_THE_CLOCK}."
            )
        elif "t" in taken and set(old["zero"]).isdisjoint(new["zero"]):
            doubts.append(
                f"The parameters were fitted with t counted from {old['zero'][0]}, and "
                f"{series.name!r} counts it from {new['zero'][0]}, so whatever depends on t is "
                f"shifted. {_KEEP_THE_CLOCK}."
            )
        elif "t" in taken and _has_other_first_row(old, new) and not series.start_warnings:
            doubts.append(_renumbered(series, "the data that was fitted"))
    return doubts


def doubt_of_comparing(records: Mapping[str, str]) -> str | None:
    """Of the estimates in several traces. `records` has the origins of each, by its name."""
    firsts: dict[str, Any] = {
        name: next(iter(json.loads(x).values()), {}) for name, x in records.items()
    }
    zeros = {name: origin["zero"] for name, origin in firsts.items() if origin.get("reads_t")}
    for (name, zero), (other, other_zero) in itertools.pairwise(zeros.items()):
        if set(zero).isdisjoint(other_zero):
            return (
                f"{name!r} counts t from {zero[0]}, and {other!r} from {other_zero[0]}, so "
                "parameters that depend on that origin cannot be compared."
            )
    return None


def doubt_of_renumbering(old: Series, new: Series) -> list[str]:
    """For rows from `with_data`."""
    assert new.source is not None
    is_read = "t" in new.source.needs.time_arguments
    is_other = is_read and _has_other_first_row(origin_of(old), origin_of(new))
    return [_renumbered(new, "the model's first data")] if is_other else []


def _has_other_first_row(old: dict[str, Any], new: dict[str, Any]) -> bool:
    return "first_row" in old and "first_row" in new and old["first_row"] != new["first_row"]


def _renumbered(series: Series, other: str) -> str:
    return (
        f"t counts the rows of {series.name!r} from 0, and they do not begin as {other} did. If "
        "they are later rows, whatever depends on t is shifted: index them by their numbers in the "
        "whole series."
    )
