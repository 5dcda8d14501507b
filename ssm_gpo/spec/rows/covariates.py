"""`covariates=`: a table on a time axis of its own, interpolated linearly or held."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from ssm_gpo._errors import check_choice, check_known, quoted
from ssm_gpo._types import Array, Tensor
from ssm_gpo.spec.data.labels import shown
from ssm_gpo.spec.inputs.side_tables import Knots
from ssm_gpo.spec.rows.source import Source
from ssm_gpo.spec.time.axis import TimeAxis, shortest_gap
from ssm_gpo.spec.time.rounding import written_rounding
from ssm_gpo.spec.time.timeline import StartError, Timeline

_INTERPOLATIONS = ("linear", "hold")
# A time may miss a knot by this share of its size, as one does that was saved with ten digits. But
# it may not miss by more than this share of the interval.
_ROUNDING, _MOST_ROUNDING = 1e-9, 1e-3
# A lookup cuts the span into so many even buckets for each interval, and searches within one.
_BUCKETS_PER_INTERVAL = 2


@dataclass(frozen=True, eq=False)
class Covariates:
    """The columns in use, on the data's `axis`.

    `knots` is by the position of a unit, or has None alone if there is one table for all.
    `late` has the names that `transition` or `observation` takes, which a forecast needs.
    `held` has those that keep their value until the next knot.
    `rounding` is how far the data's times and the table's may differ by the way they were held.
    """

    axis: TimeAxis
    knots: Mapping[Any, Knots]
    late: Collection[str]
    held: Collection[str] = ()
    rounding: float = 0.0

    @property
    def names(self) -> list[str]:
        return list(next(iter(self.knots.values())).columns)

    def of_unit(self, position: int | None) -> Knots:
        return self.knots[None if None in self.knots else position]

    def slack(self, times: Array) -> float:
        """How far rounding may have put a time from one of these knots."""
        size, shortest = np.abs(times).max(), np.diff(times).min(initial=np.inf)
        return self.rounding + min(_ROUNDING * size, _MOST_ROUNDING * shortest)

    def check_span(
        self, position: int | None, names: Collection[str], first: float, last: float, needs: str
    ) -> None:
        """`names` must have values from `first` to `last`. `needs` is such as "the forecast"."""
        times, whose, columns = self.of_unit(position)
        slack, describe = self.slack(times), self.axis.clock.describe
        gaps = [(first, min(times[0], last))] if first < times[0] - slack else []
        gaps += [(max(times[-1], first), last)] if last > times[-1] + slack else []
        if names and gaps:
            runs, *missing = (" to ".join(map(describe, x)) for x in [(times[0], times[-1]), *gaps])
            raise ValueError(
                f"covariates{whose} runs from {runs}, and {needs} also needs {quoted(names)} "
                f"from {' and from '.join(missing)}. Covariates are never extrapolated: index the "
                "table by time, and extend it over that range."
            )
        low = times.searchsorted(first + slack, "right") - 1
        for name in names:
            high = times.searchsorted(last + slack, "right") - 1
            high = high if name in self.held else max(times.searchsorted(last - slack), low)
            for knot, *_ in np.argwhere(np.isnan(columns[name][low : high + 1]))[:1]:
                raise ValueError(
                    f"covariates{whose} has no {name!r} at {describe(times[low + knot])}, where "
                    f"{needs} needs it. A covariate cannot have gaps there: fill them, for example "
                    "with interpolate(), or drop that row."
                )

    def at_rows(self, timelines: Mapping[Any, Timeline]) -> dict[str, Array]:
        """With the rows of one unit after those of another."""

        def own(position: int | None, name: str) -> Array:
            times, _, columns = self.of_unit(position)
            at = timelines[position].times
            if name in self.held:
                return columns[name][times.searchsorted(at + self.slack(times), "right") - 1]
            return np.apply_along_axis(lambda x: np.interp(at, times, x), 0, columns[name])

        return {name: np.concatenate([own(k, name) for k in timelines]) for name in self.names}

    def graphs(self, time: Tensor, unit: Tensor | None) -> dict[str, Tensor]:
        """Each column at a symbolic time. It is arithmetic and indexing, which the kernel runs."""
        tables = list(self.knots.values())
        which: Any = 0
        if None not in self.knots:
            assert unit is not None
            numbers = pd.Index(list(self.knots)).get_indexer(range(max(self.knots) + 1))
            which = _entry(numbers.clip(0), unit)
        times = np.concatenate([x.times for x in tables])
        # A step that starts on a knot must get its value, though `t - dt` may round to just before.
        late = time + max(self.slack(x.times) for x in tables)
        _, last_knot = (
            _locate([x.times for x in tables], late, which) if self.held else (None, None)
        )
        time, knot = _locate([x.times for x in tables], time, which)
        # After a table's last knot there is no interval, and the share of one is zero.
        gaps = np.concatenate([np.diff(x.times, append=np.inf) for x in tables])
        share = (time - _entry(times, knot)) / _entry(gaps, knot)

        def interpolated(name: str) -> Tensor:
            # A gap is only where nothing reads it.
            columns = [np.nan_to_num(x.columns[name]) for x in tables]
            if name in self.held:
                return _entry(np.concatenate(columns), last_knot)
            rises = np.concatenate([np.diff(x, axis=0, append=x[-1:]) for x in columns])
            return _entry(np.concatenate(columns), knot) + share * _entry(rises, knot)

        return {name: interpolated(name) for name in self.names}


def held_columns(interpolation: Any, names: Collection[str]) -> list[str]:
    """`interpolation` is one kind for all the covariates in use, or a dict of kinds by name."""
    kinds = interpolation if isinstance(interpolation, Mapping) else {None: interpolation}
    for kind in kinds.values():
        check_choice("interpolation", kind, _INTERPOLATIONS)
    if not names and interpolation != "linear":
        raise ValueError("interpolation is for the table covariates=, and the model reads none.")
    check_known("interpolation has", kinds.keys() - {None}, "a covariate in use", names)
    return [name for name in names if kinds.get(name, kinds.get(None)) == "hold"]


def read_covariates(source: Source) -> Covariates | None:
    """With a table for each unit that has rows."""
    needs, units = source.needs.covariates, source.data.units
    held = held_columns(source.options.interpolation, needs)
    if source.covariates is None or source.covariates.units is None:
        return None
    knots = source.covariates.by_unit(units)
    if None not in knots:
        for position in sorted(units.rows.keys() - knots.keys()):
            raise ValueError(
                f"covariates has no rows for {units.by} {shown(units.labels[position])}. Give "
                f"every unit its own, or leave {units.by!r} out for one table for all."
            )
        knots = {position: knots[position] for position in units.rows}
    late = [name for name, own in needs.items() if own.in_steps or own.observed]
    both = units, source.covariates.units
    gaps = [shortest_gap(own.axis, own.positions) for own in both]
    shortest = min(*gaps, source.schedule.stepping.max_length or np.inf)
    rounding = sum(written_rounding(own.axis, shortest) for own in both)
    return Covariates(units.axis, knots, late, held, rounding)


def check_spans(
    covariates: Covariates,
    source: Source,
    timelines: Mapping[Any, Timeline],
    continued: Collection[int],
) -> None:
    """For the rows themselves. Units that are `continued` have no x_0."""
    needs = source.needs.covariates
    stepped = [name for name, own in needs.items() if own.in_steps]
    at_start = [name for name, own in needs.items() if own.in_initial]
    for position, timeline in timelines.items():
        start, first, last = timeline.start, timeline.shown().times[0], timeline.times[-1]
        covariates.check_span(position, covariates.late, first, last, "the series")
        if (position or 0) in continued:
            covariates.check_span(position, stepped, start, last, "the step from the earlier rows")
            continue
        try:
            covariates.check_span(position, stepped, start, last, "the series, from t0,")
            covariates.check_span(position, at_start, start, start, "the series, from t0,")
        except ValueError as error:
            raise StartError(error) from None


def _locate(tables: list[Array], time: Tensor, which: Any) -> tuple[Tensor, Tensor]:
    """The time, kept within table number `which`; and the last knot up to it, among all tables'."""
    counts = np.array([_BUCKETS_PER_INTERVAL * (len(x) - 1) + 1 for x in tables])
    lows, highs = np.array([x[[0, -1]] for x in tables]).T
    densities = (counts - 1) / np.where(highs > lows, highs - lows, 1.0)
    ends, firsts, crowd = np.cumsum([len(x) for x in tables]), [], 1
    for own, count, density, end in zip(tables, counts, densities, ends, strict=True):
        buckets = np.floor((own - own[0]) * density)
        firsts.append(end - len(own) + (buckets.searchsorted(np.arange(count)) - 1).clip(0))
        crowd = max(crowd, int(np.bincount(buckets.astype(int)).max()))
    low, last, times = _entry(lows, which), _entry(ends - 1, which), np.concatenate(tables)
    time = pt.clip(time, low, _entry(highs, which))
    bucket = pt.floor((time - low) * _entry(densities, which))
    knot = _entry(np.concatenate(firsts), _entry(np.cumsum(counts) - counts, which) + bucket)
    for power in reversed(range(crowd.bit_length())):
        later = pt.minimum(knot + 2**power, last)
        knot = pt.switch(_entry(times, later) <= time, later, knot)
    return time, knot


def _entry(values: Array, position: Any) -> Tensor:
    if isinstance(position, int):
        return pt.constant(values[position], dtype="float64")
    return pt.constant(values.astype(float))[position.astype("int64")]
