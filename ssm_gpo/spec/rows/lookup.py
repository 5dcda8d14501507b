"""A table of covariates at a symbolic time, by arithmetic and indexing alone.

The table is an input of the graphs, with room to grow. So a longer one needs no new code.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from ssm_gpo._types import Array, Tensor
from ssm_gpo.spec.inputs.side_tables import Knots

# The span is cut into so many even buckets for each interval, and the search is within one.
_BUCKETS_PER_INTERVAL = 2
# An input has room for this many times the entries of the first table, and for so many more.
_GROWTH, _SPARE = 1.5, 256


@dataclass(frozen=True, eq=False)
class Lookup:
    """`arrays` describes the tables of all units, one after another, and `inputs` stand for them.

    The search within a bucket takes `depth` halvings.
    """

    arrays: dict[str, Array]
    inputs: dict[str, Tensor]
    depth: int

    @classmethod
    def of(cls, knots: Mapping[Any, Knots], slack: float) -> "Lookup":
        """`knots` is by the position of a unit, or has None alone. `slack` is for rounding."""
        arrays, crowd = _buckets([own.times for own in knots.values()])
        if None not in knots:
            arrays["table"] = pd.Index(list(knots)).get_indexer(range(max(knots) + 1)).clip(0)
        arrays["slack"] = np.array([slack])
        for name in next(iter(knots.values())).columns:
            # A gap is only where nothing reads it.
            columns = [np.nan_to_num(own.columns[name]) for own in knots.values()]
            arrays[f"{name}/value"] = np.concatenate(columns)
            arrays[f"{name}/rise"] = np.concatenate(
                [np.diff(x, axis=0, append=x[-1:]) for x in columns]
            )
        inputs = {
            key: pt.tensor(shape=(int(_GROWTH * len(x)) + _SPARE, *x.shape[1:]))
            for key, x in arrays.items()
        }
        return cls(arrays, inputs, crowd.bit_length())

    def holding(self, other: "Lookup") -> "Lookup | None":
        """With the other's table behind our inputs; None if our graphs cannot read it."""
        if other.arrays.keys() != self.arrays.keys() or other.depth > self.depth:
            return None
        for key, values in other.arrays.items():
            room, *shape = self.inputs[key].type.shape
            if len(values) > room or list(values.shape[1:]) != shape:
                return None
        return replace(self, arrays=other.arrays)

    @cached_property
    def values(self) -> dict[str, Array]:
        """Of the inputs. They never change, so what is computed from them may be kept."""
        padded = {key: np.zeros(symbol.type.shape) for key, symbol in self.inputs.items()}
        for key, values in padded.items():
            values[: len(self.arrays[key])] = self.arrays[key]
        return padded

    def graphs(
        self, names: Collection[str], held: Collection[str], time: Tensor, unit: Tensor | None
    ) -> dict[str, Tensor]:
        """Each column at that time: linear between its knots, unless it is `held`."""
        table = self._entry("table", unit) if "table" in self.inputs else 0
        within, knot = self._locate(time, table)
        share = (within - self._entry("time", knot)) / self._entry("gap", knot)
        # A step that starts on a knot must get its value, though `t - dt` may round to just before.
        _, last_knot = self._locate(time + self._entry("slack", 0), table)

        def column(name: str) -> Tensor:
            if name in held:
                return self._entry(f"{name}/value", last_knot)
            return self._entry(f"{name}/value", knot) + share * self._entry(f"{name}/rise", knot)

        return {name: column(name) for name in names}

    def _locate(self, time: Tensor, table: Any) -> tuple[Tensor, Tensor]:
        """The time, kept within that table; and the last knot up to it, among all tables'."""
        low, last = self._entry("low", table), self._entry("last knot", table)
        time = pt.clip(time, low, self._entry("high", table))
        bucket = pt.floor((time - low) * self._entry("density", table))
        knot = self._entry("knot of bucket", self._entry("first bucket", table) + bucket)
        for power in reversed(range(self.depth)):
            later = pt.minimum(knot + 2**power, last)
            knot = pt.switch(self._entry("time", later) <= time, later, knot)
        return time, knot

    def _entry(self, key: str, position: Any) -> Tensor:
        return self.inputs[key][position if isinstance(position, int) else position.astype("int64")]


def _buckets(tables: list[Array]) -> tuple[dict[str, Array], int]:
    """What finds a time among each table's knots, and the most knots that a bucket has."""
    counts = np.array([_BUCKETS_PER_INTERVAL * (len(x) - 1) + 1 for x in tables])
    lows, highs = np.array([x[[0, -1]] for x in tables]).T
    densities = (counts - 1) / np.where(highs > lows, highs - lows, 1.0)
    ends, firsts, crowd = np.cumsum([len(x) for x in tables]), [], 1
    for own, count, density, end in zip(tables, counts, densities, ends, strict=True):
        buckets = np.floor((own - own[0]) * density)
        firsts.append(end - len(own) + (buckets.searchsorted(np.arange(count)) - 1).clip(0))
        crowd = max(crowd, int(np.bincount(buckets.astype(int)).max()))
    arrays = {
        "low": lows,
        "high": highs,
        "density": densities,
        "last knot": ends - 1,
        "first bucket": np.cumsum(counts) - counts,
        "knot of bucket": np.concatenate(firsts),
        "time": np.concatenate(tables),
        # After a table's last knot there is no interval, and the share of one is zero.
        "gap": np.concatenate([np.diff(x, append=np.inf) for x in tables]),
    }
    return arrays, crowd
