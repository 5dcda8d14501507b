"""The one way to name an element of a variable: by its coordinates, as in "beta[price]"."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ssm_gpo._errors import unknown_name, warn
from ssm_gpo._types import Array


def element_labels(name: str, axes: Iterable[Iterable[Any]]) -> list[str]:
    """In C order. Along an axis whose coordinates repeat, positions stand in."""
    texts = [pd.Index(list(axis), tupleize_cols=False).astype(str) for axis in axes]
    keys = [text if text.is_unique else map(str, range(len(text))) for text in texts]
    return [f"{name}[{', '.join(key)}]" if key else name for key in itertools.product(*keys)]


def elements(array: xr.DataArray, leading: int, name: str | None = None) -> dict[str, Array]:
    """Each scalar of a variable, by label, with its `leading` dimensions left."""
    labels = element_labels(name or str(array.name), map(array.get_index, array.dims[leading:]))
    places = np.ndindex(array.shape[leading:])
    return {label: array.values[(..., *i)] for label, i in zip(labels, places, strict=True)}


def choose(
    known: Iterable[str], var_names: str | Sequence[str] | None, positions: Iterable[str] = ()
) -> list[str]:
    """The labels that are named, or are elements of a variable that is named; by default all.

    `positions` has another name for each, such as "beta[0]".
    """
    known, chosen = list(known), []
    by_position = dict(zip(positions, known, strict=False))
    for name in [var_names] if isinstance(var_names, str) else var_names or ():
        found = [label for label in known if label == name or label.startswith(f"{name}[")]
        if found and by_position.get(name, name) != name:
            other = by_position[name]
            warn(f"{name!r} is read as a coordinate. The element at that position is {other!r}.")
        if not found and name not in by_position:
            raise unknown_name(f"var_names has {name!r}, which is not known", name, known)
        chosen += found or [by_position[name]]
    return list(dict.fromkeys(chosen or known))


class ElementIndex(pd.Index):
    """Labels among which `sel` also finds an element by its position, as in "beta[0]"."""

    by_position: Mapping[str, str] = {}

    def copy(self, *arguments: Any, **options: Any) -> "ElementIndex":
        other = super().copy(*arguments, **options)
        other.by_position = self.by_position
        return other

    def get_loc(self, key: Any) -> Any:
        return super().get_loc(self.by_position.get(key, key) if isinstance(key, str) else key)

    def get_indexer(self, target: Any, *arguments: Any, **options: Any) -> Any:
        labels = [self.by_position.get(key, key) for key in target]
        return super().get_indexer(labels, *arguments, **options)


def with_elements(
    dataset: xr.Dataset, dim: str, labels: Sequence[str], positions: Sequence[str]
) -> xr.Dataset:
    """Label a dimension. Where positions differ, the coordinate `<dim>_position` keeps them."""
    texts = np.array(labels, dtype=object)
    if list(labels) == list(positions):
        return dataset.assign_coords({dim: texts})
    index = ElementIndex._simple_new(texts, name=dim)
    taken = set(labels)
    index.by_position = {
        x: label for x, label in zip(positions, labels, strict=True) if x not in taken
    }
    dataset = dataset.assign_coords({f"{dim}_position": (dim, np.array(positions, dtype=object))})
    return dataset.assign_coords({dim: index})


def positions_of(dataset: xr.Dataset, dim: str) -> list[str]:
    return list(dataset.get(f"{dim}_position", dataset[dim]).values)
