"""Labels give no distances, and their rows stay as they are. This says when that looks wrong."""

import graphlib
import re

import numpy as np
import pandas as pd

from ssm_gpo._types import Array

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


def apparent_order(labels: pd.Index) -> Array | None:
    """A rank for each label, from the numbers and months in it. None unless all have one form.

    "week 2" is before "week 10", "Feb" before "Apr", and "Q2 2020" before "Q1 2021".
    """
    if isinstance(labels, pd.CategoricalIndex) and labels.ordered:
        return np.asarray(labels.codes)
    codes, distinct = pd.factorize(labels)
    keys = [_key(str(label)) for label in distinct]
    if not all(keys) or len(set(map(len, keys))) != 1:
        return None
    ranks = {key: rank for rank, key in enumerate(sorted(keys))}
    return np.array([ranks[key] for key in keys])[codes]


def seems_out_of_order(labels: pd.Index, units: Array, *, is_surely_time: bool) -> bool:
    """Unless the labels are surely times, they may be mere names, and only a plain sign counts."""
    order = np.argsort(units, kind="stable")
    labels, is_same_unit = labels[order], np.diff(units[order]) == 0
    codes = pd.factorize(labels)[0]
    if _is_cyclic(set(zip(codes[1:][is_same_unit], codes[:-1][is_same_unit], strict=True))):
        return True
    if (ranks := apparent_order(labels)) is None:
        return False
    starts = np.flatnonzero(~is_same_unit) + 1
    pairs = zip(np.split(ranks, starts), np.split(np.asarray(labels, str), starts), strict=True)
    return any(_goes_back(*pair, is_surely_time) for pair in pairs)


def _goes_back(ranks: Array, texts: Array, is_surely_time: bool) -> bool:
    n_back = np.sum(np.diff(ranks) < 0)
    if len(ranks) < 3 or not n_back:
        return False
    if n_back == len(ranks) - 1 or np.all(texts[:-1] < texts[1:]):
        # Newest first, or sorted as text.
        return True
    # Months or weeks may run once over the end of a year.
    return is_surely_time and not (n_back == 1 and ranks[-1] < ranks[0])


def _key(label: str) -> tuple[int, ...]:
    """A year of four digits comes first. One of two digits comes before a month's name."""
    digits = re.findall(r"\d+", label)
    years, others = ([int(x) for x in digits if (len(x) >= 4) == is_long] for is_long in (1, 0))
    words = (word[:3] for word in re.findall(r"[a-z]+", label.lower()))
    months = [_MONTHS.index(word) for word in words if word in _MONTHS]
    return (*years, *months, *others) if years else (*others, *months)


def _is_cyclic(pairs: set[tuple[int, int]]) -> bool:
    """Whether no one order has the first of each pair after the second."""
    sorter = graphlib.TopologicalSorter[int]()
    for later, earlier in pairs:
        sorter.add(later, earlier)
    try:
        sorter.prepare()
    except graphlib.CycleError:
        return True
    return False
