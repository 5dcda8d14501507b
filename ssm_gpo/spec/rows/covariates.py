"""`covariates=`: a table on a time axis of its own, interpolated linearly or held."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ssm_gpo._errors import check_choice, check_known, quoted
from ssm_gpo._types import Array
from ssm_gpo.spec.data.labels import shown
from ssm_gpo.spec.inputs.side_tables import Knots
from ssm_gpo.spec.rows.lookup import Lookup
from ssm_gpo.spec.rows.source import Source
from ssm_gpo.spec.time.axis import TimeAxis, shortest_gap
from ssm_gpo.spec.time.rounding import written_rounding
from ssm_gpo.spec.time.timeline import StartError, Timeline

_INTERPOLATIONS = ("linear", "hold")
# A time may miss a knot by this share of its size, as one does that was saved with ten digits. But
# it may not miss by more than this share of the interval.
_ROUNDING, _MOST_ROUNDING = 1e-9, 1e-3


@dataclass(frozen=True, eq=False)
class Covariates:
    """The columns in use, on the data's `axis`.

    `knots` is by the position of a unit, or has None alone if there is one table for all.
    `late` has the names that `transition` or `observation` takes, which a forecast needs.
    `held` has those that keep their value until the next knot.
    `rounding` is how far the data's times and the table's may differ by the way they were held.
    `lookup` is what the graphs read. In an earlier release's pickle they hold the values instead.
    """

    axis: TimeAxis
    knots: Mapping[Any, Knots]
    late: Collection[str]
    held: Collection[str] = ()
    rounding: float = 0.0
    lookup: Lookup | None = None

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
    covariates = Covariates(units.axis, knots, late, held, rounding)
    slack = max(covariates.slack(own.times) for own in knots.values())
    return replace(covariates, lookup=Lookup.of(knots, slack))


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
