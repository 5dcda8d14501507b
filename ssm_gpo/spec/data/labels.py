"""The one reader of values that come with labels: they are matched by label, never by position."""

import datetime
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ssm_gpo._errors import plain_name, unknown_name, warn
from ssm_gpo._types import Array

# What PyMC, ArviZ and xarray call a dimension that has no name.
_MADE_UP_NAME = re.compile(r"(.*_)?dim_\d+")

# The containers that may have labels.
LABELLED = (Mapping, pd.Series, pd.DataFrame, xr.DataArray)

Coordinates = Mapping[str, Any]


class Axis(NamedTuple):
    """One axis of an array. Either part may be unknown."""

    name: str | None = None
    labels: pd.Index | None = None


def as_labels(labels: Any) -> Any:
    """An index; or None, as for a dimension of the model that has a length alone."""
    return None if labels is None else pd.Index(list(labels), tupleize_cols=False)


def shown(label: Any) -> str:
    return repr(label.item() if isinstance(label, np.generic) else label)


def label_text(label: Any) -> str:
    """As from a trace or a file: a period is its start, a date has no zone, 7.0 is 7."""
    if isinstance(label, pd.Period):
        label = label.start_time
    if isinstance(label, datetime.date | np.datetime64):
        return str(pd.Timestamp(label).tz_localize(None)).removesuffix(" 00:00:00")
    is_whole = isinstance(label, float | np.floating) and float(label).is_integer()
    return str(int(label) if is_whole else label)


def find_labels(wanted: Collection[Any], labels: pd.Index) -> list[int | None]:
    """A label is found as it is, or else as its text, since 7 may have been read as "7"."""
    known = {label: i for i, label in enumerate(labels)}
    if all(label in known for label in wanted):
        return [known[label] for label in wanted]
    texts = {text(label): i for text in (label_text, str) for i, label in enumerate(labels)}
    return [known.get(x, texts.get(str(x), texts.get(label_text(x)))) for x in wanted]


def locate_labels(wanted: Collection[Any], labels: pd.Index, subject: str) -> Array:
    """Where each is in a coordinate of the model. `subject` is such as "data has the town"."""
    positions = find_labels(wanted, labels)
    for label, position in zip(wanted, positions, strict=True):
        if position is None:
            complaint = f"{subject} {shown(label)}, which the model's coordinate lacks"
            remedy = "Correct the label, or add it to the coordinate."
            raise unknown_name(complaint, str(label), list(map(str, labels)), remedy)
    return np.array(positions, dtype=int)


def axes_of(value: Any) -> tuple[Any, list[Axis]]:
    """The plain values of a container, and its axes. An array or a list has none."""
    if isinstance(value, Mapping):
        has_rows = any(np.ndim(x) or isinstance(x, Mapping) for x in value.values())
        value = _by_key(value) if has_rows else pd.Series(value)
        # Keys are labels even if they count from 0, and an empty name says so.
        return value.to_numpy(), [Axis("", value.index), *axes_of(value)[1][1:]]
    if isinstance(value, pd.Series) and value.index.nlevels > 1 and value.index.is_unique:
        value = value.to_xarray()
    if isinstance(value, pd.Series | pd.DataFrame):
        return value.to_numpy(), [_axis(index.name, index) for index in value.axes]
    if isinstance(value, xr.DataArray):
        return value.values, [_axis_along(value, dim) for dim in value.dims]
    return value, []


def _by_key(rows: Mapping[Any, Any]) -> pd.DataFrame:
    return pd.concat({key: pd.Series(row) for key, row in rows.items()}, axis=1).T


def _axis_along(array: xr.DataArray, dim: Any) -> Axis:
    """A dimension with no index may have one other coordinate, which then labels it."""
    others = [x for x in array.coords.values() if x.dims == (dim,)]
    if dim not in array.indexes and len(others) == 1:
        return _axis(others[0].name, pd.Index(others[0].values))
    return _axis(dim, array.indexes.get(dim))


def _axis(name: Any, labels: pd.Index | None) -> Axis:
    is_named = isinstance(name, str) and not _MADE_UP_NAME.fullmatch(name)
    return Axis(name if is_named else None, labels)


def aligned(
    subject: str,
    value: Any,
    wanted: Sequence[Axis],
    coordinates: Coordinates,
    leading: int = 0,
) -> Any:
    """The plain values of any container, in the model's order.

    Parameters
    ----------
    subject : such as "params['level']", for messages.
    wanted : the axes that the model declares. It may leave out their names and labels.
    coordinates : the model's, which serve where it does.
    leading : so many first axes, such as chain and draw, stay as they are.
    """
    values, given = axes_of(value)
    given = given[leading:]
    return reordered(subject, values, given, completed(subject, wanted, given, coordinates))


def completed(
    subject: str, wanted: Sequence[Axis], given: Sequence[Axis], coordinates: Coordinates
) -> list[Axis]:
    """An axis that declares nothing takes the model's coordinate that `given` has there."""
    if len(given) != len(wanted):
        return list(wanted)
    return [
        _coordinate_for(subject, own, coordinates) if _is_blank(axis) else axis
        for axis, own in zip(wanted, given, strict=True)
    ]


def _coordinate_for(subject: str, given: Axis, coordinates: Coordinates) -> Axis:
    """The one of its name, or else one with the same labels. With neither, it keeps its order."""
    if given.name in coordinates:
        return Axis(given.name, as_labels(coordinates[given.name]))  # type: ignore[index]
    if given.labels is None or _only_counts(given):
        return Axis()
    own, size = given.labels, len(given.labels)
    if None not in find_labels(range(size), own):
        # The numbers of the elements, as a trace has them, in another order.
        return Axis(None, pd.RangeIndex(size))
    plain = _plain(own)
    alike = {k: _plain(x) for k, x in coordinates.items() if x is not None and len(x) == size}
    if (
        not (alike := {k: x for k, x in alike.items() if set(x) & set(plain)})
        or plain in alike.values()
    ):
        return Axis()
    name = max(alike, key=lambda k: len(set(alike[k]) & set(plain)))
    remedy = "To be explicit, name its axis as a coordinate, or declare dims=."
    if sorted(alike[name]) != sorted(plain) or len(set(plain)) < size:
        warn(f"{subject} has some of the labels of {name!r}, and is read by position. {remedy}")
        return Axis()
    warn(f"{subject} has the labels of {name!r} in another order, and is put in that. {remedy}")
    return Axis(name, own[[plain.index(label) for label in alike[name]]])


def _plain(labels: Collection[Any]) -> list[str]:
    return [plain_name(label_text(label)) for label in labels]


def reordered(subject: str, values: Any, given: Sequence[Axis], wanted: Sequence[Axis]) -> Any:
    """`given` describes the last axes of `values`. Labels that are not wanted are left out."""
    if not given or len(given) != len(wanted):
        return values
    first, sources = values.ndim - len(given), _sources(given, wanted)
    values = values.transpose(*range(first), *(first + i for i in sources))
    for place, (source, axis) in enumerate(zip(sources, wanted, strict=True)):
        if (positions := _positions(subject, given[source], axis)) is not None:
            values = values.take(positions, axis=first + place)
    return values


def _sources(given: Sequence[Axis], wanted: Sequence[Axis]) -> list[int]:
    """Which given axis is each wanted one: by its name, then by its labels, then in turn."""

    def has_name(own: Axis, axis: Axis) -> bool:
        return axis.name is not None and own.name == axis.name

    def has_labels(own: Axis, axis: Axis) -> bool:
        if len(given) == 1 or own.labels is None or axis.labels is None or _only_counts(own):
            return False
        return None not in find_labels(axis.labels, own.labels)

    sources: dict[int, int] = {}
    for matches in (has_name, has_labels, lambda *_: True):
        for place in (k for k in range(len(wanted)) if k not in sources):
            free = (i for i in range(len(given)) if i not in sources.values())
            if (found := next((i for i in free if matches(given[i], wanted[place])), None)) is None:
                continue
            sources[place] = found
    return [sources[place] for place in range(len(wanted))]


def _positions(subject: str, given: Axis, wanted: Axis) -> list[int] | None:
    """Where each wanted label is among those given. None if the values stay as they are."""
    if given.labels is None or wanted.labels is None or given.labels.equals(wanted.labels):
        return None
    positions = find_labels(wanted.labels, given.labels)
    dim = f"{wanted.name} " if wanted.name else "label "
    if _only_counts(given):
        if None not in positions and positions != list(range(len(positions))):
            warn(
                f"{subject} is numbered from 0 and is read by position, but the model has those "
                f"numbers as labels, in another order. If they are labels, name the axis "
                f"{wanted.name!r}. If not, pass a plain array."
            )
        return None
    if list(map(label_text, given.labels)) == list(map(label_text, wanted.labels)):
        return None
    if given.labels.has_duplicates:
        label = given.labels[given.labels.duplicated()][0]
        raise ValueError(f"{subject} has the {dim}{shown(label)} twice. Give each label once.")
    if None in positions:
        label = wanted.labels[positions.index(None)]
        raise unknown_name(
            f"{subject} has no value for the {dim}{shown(label)}",
            str(label),
            list(map(str, given.labels)),
            "Give every label of the model one. To match by position, pass a plain array.",
        )
    return positions  # type: ignore[return-value]


def _only_counts(axis: Axis) -> bool:
    """Whether its labels are 0, 1, 2 and so on, and were not asked for."""
    is_range = axis.labels is not None and axis.labels.equals(pd.RangeIndex(len(axis.labels)))
    return axis.name is None and is_range


def _is_blank(axis: Axis) -> bool:
    return axis.name is None and axis.labels is None
