"""A long table: which unit each row belongs to, and when it is."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ssm_gpo._errors import plain_name, quoted, unknown_name, warn
from ssm_gpo._types import Array
from ssm_gpo.spec.data.columns import is_blank
from ssm_gpo.spec.data.table import Table, as_table, without_empty_rows
from ssm_gpo.spec.data.time_axis import TimeAxis, read_shared_axis


@dataclass(frozen=True)
class Units:
    """The rows of `table` stay as they were given, so that messages can number them.

    Attributes
    ----------
    table : without the labels. Its index describes each row by time and unit.
    labels : the coordinate.
    axis : every time that any unit has.
    positions, places : for each row, where its unit is in `labels` and its time on `axis`.
    order : the rows by unit, and within a unit by time.
    has_times : whether the table gave times, and not only the order of the rows.
    """

    by: str
    table: Table
    labels: pd.Index
    axis: TimeAxis
    positions: Array
    places: Array
    order: Array
    has_times: bool

    def rows(self) -> dict[int, Array]:
        """Of each unit that has any, by its position."""
        present, firsts = np.unique(self.positions[self.order], return_index=True)
        return dict(zip(present.tolist(), np.split(self.order, firsts[1:]), strict=True))

    def tables(self) -> dict[int, Table]:
        """Each unit's rows as a table by itself."""
        columns = {name: np.asanyarray(x, dtype=object) for name, x in self.table.columns.items()}
        return {
            position: replace(
                self.table,
                columns={name: x[rows] for name, x in columns.items() if x.ndim},
                index=self.axis.index[self.places[rows]] if self.has_times else None,
            )
            for position, rows in self.rows().items()
        }


def read_units(data: Any, by: Any, coordinate: Any) -> Units:
    """`coordinate` has the labels that the model knows. If it is None, they are sorted."""
    if not isinstance(by, str):
        raise TypeError(f"by must be the name of one column or index level, not {by!r}.")
    table, cells = _split_off_labels(as_table(data), by)
    table, is_kept = without_empty_rows(table, np.asarray(cells, dtype=object))
    cells = cells[is_kept]
    if not len(cells):
        raise ValueError("There is no observation at all: data has no rows.")
    codes, found = pd.factorize(cells)
    is_missing = np.append([is_blank(label) for label in found], True)[codes] > 0
    if is_missing.any():
        raise ValueError(
            f"Row {is_missing.argmax()} of data has no {by!r}. Give every row its unit's label, "
            "for example with ffill() if only the first row of each has one, or drop the row."
        )
    labels = _sorted(found) if coordinate is None else _checked(by, coordinate)
    if coordinate is None:
        _warn_of_twins(by, labels)
    positions = locate_labels(found, labels, f"data has the {by}")[codes]
    times = _times(table, positions)
    has_times = times is not None
    if times is None:
        _warn_of_disorder(table, positions)
        times = pd.Index(_row_numbers(positions))
    axis, places = read_shared_axis(times, positions)
    is_repeated = pd.MultiIndex.from_arrays([positions, places]).duplicated()
    if is_repeated.any():
        row = int(is_repeated.argmax())
        raise ValueError(
            f"The time {times[row]} is repeated for {by} {shown(cells[row])}, in row {row} of "
            "data. Keep one row for each time of a unit, or give the two series different labels."
        )
    order = np.lexsort([places if axis.has_distances else np.arange(len(places)), positions])
    names = np.array([f", {by} {shown(label)}" for label in labels], dtype=object)
    described = pd.Index(np.asarray(axis.index.astype(str), object)[places] + names[positions])
    table = replace(table, index=described)
    return Units(by, table, labels, axis, positions, places, order, has_times)


def find_labels(wanted: Any, labels: pd.Index) -> list[int | None]:
    """A label is found as it is, or else as its text, since 7 may have been read as "7"."""
    known: Mapping[Any, int] = {
        key: i for keys in (map(str, labels), labels) for i, key in enumerate(keys)
    }
    return [known.get(label, known.get(str(label))) for label in wanted]


def locate_labels(wanted: Any, labels: pd.Index, subject: str) -> Array:
    positions = find_labels(wanted, labels)
    for label, position in zip(wanted, positions, strict=True):
        if position is None:
            complaint = f"{subject} {shown(label)}, which the model's coordinate lacks"
            remedy = "Correct the label, or add it to the coordinate."
            raise unknown_name(complaint, str(label), list(map(str, labels)), remedy)
    return np.array(positions, dtype=int)


def has_labels(table: Table, by: str) -> bool:
    return by in getattr(table.index, "names", ()) or table.header(by) is not None


def _split_off_labels(table: Table, by: str) -> tuple[Table, pd.Index]:
    index = table.index
    header = None if table.is_bare else table.header(by)
    columns = {name: x for name, x in table.columns.items() if table.is_bare or name != header}
    if index is not None and by in index.names:
        rest = index.droplevel(by) if index.nlevels > 1 else None
        return replace(table, columns=columns, index=rest), index.get_level_values(by)
    if header is None:
        names = [*table.columns, *getattr(index, "names", ())]
        complaint = f"by={by!r} is neither a column of data nor a level of its index"
        remedy = "Give a long table, with one row for each unit and time."
        raise unknown_name(complaint, by, [x for x in names if isinstance(x, str)], remedy)
    cells = table.columns[header]
    if np.ndim(cells) != 1:
        raise ValueError(f"The column {header!r} must hold one label in each row.")
    cells = cells.to_list() if type(cells).__module__.startswith("polars") else cells
    return replace(table, columns=columns), pd.Index(cells, tupleize_cols=False)


def _sorted(found: pd.Index) -> pd.Index:
    try:
        ordered = found.sort_values()
    except TypeError:
        ordered = found[np.argsort(found.astype(str))]
    return pd.Index(list(ordered), tupleize_cols=False)


def _checked(by: str, coordinate: Any) -> pd.Index:
    labels = pd.Index(list(coordinate), tupleize_cols=False)
    if labels.has_duplicates:
        raise ValueError(
            f"The model's coordinate {by!r} has {shown(labels[labels.duplicated()][0])} twice. "
            "Give each unit once, for example with unique()."
        )
    return labels


def _times(table: Table, positions: Array) -> pd.Index | None:
    """The index; or, if that only numbers the rows, a column that is named as the time."""
    index = table.index
    if index is not None and index.nlevels > 1:
        raise ValueError(
            f"Besides the unit, the index of data has the levels {quoted(map(str, index.names))}. "
            "Keep one, the time. If several make up a unit, join them into one label."
        )
    if index is not None and index.name is None and index.dtype.kind in "iu":
        # Sorting and filtering leave row numbers in any order; concatenating starts them anew.
        is_numbering = table.is_positional or (index.is_unique and np.ptp(positions) > 0)
        index = None if is_numbering or np.array_equal(index, _row_numbers(positions)) else index
    return table.time_column() if index is None else index


def _row_numbers(positions: Array) -> Array:
    return pd.Series(positions).groupby(positions).cumcount().to_numpy()


def _warn_of_twins(by: str, labels: pd.Index) -> None:
    plain = pd.Index([plain_name(label) for label in labels])
    if plain.has_duplicates:
        twins = labels[plain == plain[plain.duplicated()][0]]
        warn(
            f"The labels {quoted(twins.tolist())} differ only in case, spaces or type, and are "
            f"taken for separate units. Correct them, or confirm that with a coordinate {by!r}."
        )


def _warn_of_disorder(table: Table, positions: Array) -> None:
    for name, column in table.columns.items():
        cells = np.asarray(column) if np.shape(column) == positions.shape else np.empty(0, object)
        if cells.dtype.kind == "M" or (plain_name(name) == "year" and cells.dtype.kind in "iuf"):
            order = np.argsort(positions, kind="stable")
            if np.any((cells[order][1:] < cells[order][:-1]) & (np.diff(positions[order]) == 0)):
                warn(
                    "data has no times, so each unit's rows are taken as they stand, but column "
                    f"{name!r} is not in increasing order. If it is the time, make it the index."
                )


def shown(label: Any) -> str:
    return repr(label.item() if isinstance(label, np.generic) else label)
