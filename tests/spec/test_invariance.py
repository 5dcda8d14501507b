"""A result does not change with the way in which the same data is held.

Each example is a small panel that is given once plainly and once in a disguise. SSM_GPO_EXAMPLES
makes the run longer.
"""

import io
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import polars as pl
import pyarrow
import pymc as pm
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from oracles import QUIET, examples, kalman

import ssm_gpo as ssm

LEVELS = {"fen": 1.0, "moor": -2.0, "wold": 4.0}
GAINS = {"deep": 0.5, "top": 1.5}
PARAMS = {"level": pd.Series(LEVELS), "gain": pd.Series(GAINS), "slope": 0.05, "s": 0.4}


@dataclass(frozen=True)
class Given:
    """What `StateSpace` is given, and the order of the model's coordinates."""

    table: object
    time: str | None = "date"
    sites: tuple = tuple(LEVELS)
    depths: tuple = tuple(GAINS)
    # The value of `t` at the earliest row.
    first: float = 0.0


@st.composite
def tables(draw):
    """Daily rows with gaps, near a change of the clocks in Europe or in America."""
    rng, parts = np.random.default_rng(draw(st.integers(0, 999))), []
    start = pd.Timestamp(draw(st.sampled_from(["2021-03-05", "2021-10-22", "1999-12-20"])))
    for site in list(LEVELS)[: draw(st.integers(1, 3))]:
        gaps = draw(st.lists(st.sampled_from([1, 1, 1, 2, 4]), min_size=3, max_size=9))
        dates = start + pd.to_timedelta(draw(st.integers(0, 5)) + np.cumsum([0, *gaps]), "D")
        rain, y = rng.normal(size=(2, len(dates))).round(3)
        y[1:][rng.random(len(gaps)) < 0.15] = np.nan
        parts.append(
            pd.DataFrame({"site": site, "date": dates, "rain": rain, "y": y + LEVELS[site]})
        )
    return pd.concat(parts, ignore_index=True)


def functions(given, site_of):
    level, gain = pm.Normal("level", 0, 5, dims="site"), pm.Normal("gain", 1, 1, dims="depth")
    slope, s = pm.Normal("slope"), pm.HalfNormal("s")
    effect = gain[given.depths.index("top")]

    def of(position):
        # The noise is by step, so that a step too many shows.
        def transition(x, dt):
            pm.Normal("x", 0.8 * x, s * (1 + dt))

        def observation(x, rain, t, **others):
            mean = level[site_of(position, others)] + effect * rain + slope * (t - given.first)
            pm.Normal("y", x + mean, 0.5)

        return lambda: pm.Normal("x"), transition, observation

    return of


def model_of(given):
    with pm.Model(coords={"site": given.sites, "depth": given.depths}) as model:
        own = functions(given, lambda _, arguments: arguments["site"])(None)
        dt = 1.0 if given.first else pd.Timedelta(days=1)
        ssm.StateSpace("m", *own, data=given.table, by="site", time=given.time, dt=dt)
    return model


def exact(table):
    total = 0.0
    for site, own in table.groupby("site"):
        days = (own["date"] - table["date"].min()).dt.days.to_numpy()
        counts = np.diff(days, prepend=2 * days[0] - days[1])[:, None, None]
        mean = LEVELS[site] + GAINS["top"] * own["rain"].to_numpy() + 0.05 * days
        Q = 0.8**2 * (1 - 0.64**counts) / (1 - 0.64)
        laws = {"A": 0.8**counts, "Q": Q, "H": 1, "R": 0.25, "m0": 0, "P0": 1}
        total += kalman(own["y"] - mean, **laws).llf_obs.sum()
    return total


def with_dates(given, change, **others):
    return replace(given, table=given.table.assign(date=change(given.table["date"])), **others)


def as_numbers(first, dtype):
    def change(given, _):
        days = lambda dates: (first + (dates - dates.min()).dt.days).astype(dtype)  # noqa: E731
        return with_dates(given, days, first=float(dtype(first)))

    return change


def zoned(zone, hours, held=None):
    def change(given, _):
        local = lambda dates: (dates + pd.Timedelta(hours=hours)).dt.tz_localize(zone)  # noqa: E731
        return with_dates(given, lambda dates: local(dates).dt.tz_convert(held or zone))

    return change


def table_as(change):
    return lambda given, random: replace(given, table=change(given.table, random))


def shuffled(items, random):
    return tuple(random.sample(list(items), len(items)))


def leftover(table, random):
    """Rows that were numbered in each part, with others that have since been dropped."""
    numbers = [sorted(random.sample(range(1, n + 3), n - 1)) for n in table.groupby("site").size()]
    return table.set_axis([number for own in numbers for number in (0, *own)])


TIMES = {
    "as they are": lambda given, _: given,
    "shifted": lambda given, _: with_dates(given, lambda x: x + pd.Timedelta(days=4001, hours=7)),
    "seconds": lambda given, _: with_dates(given, lambda x: x.dt.as_unit("s")),
    "nanoseconds": lambda given, _: with_dates(given, lambda x: x.dt.as_unit("ns")),
    "Python's dates": lambda given, _: with_dates(given, lambda x: x.dt.date),
    "text": lambda given, _: with_dates(given, lambda x: x.dt.strftime("%d %b %Y")),
    "Arrow's": lambda given, _: with_dates(given, lambda x: x.astype("timestamp[ms][pyarrow]")),
    "categories": lambda given, _: with_dates(given, lambda x: x.astype("category")),
    "durations": lambda given, _: with_dates(given, lambda x: x - x.min()),
    "Berlin": zoned("Europe/Berlin", 0),
    "New York": zoned("America/New_York", 16),
    "Berlin in UTC": zoned("Europe/Berlin", 9, "UTC"),
    "New York in Tokyo": zoned("America/New_York", 0, "Asia/Tokyo"),
    "integers": as_numbers(737_000, np.int64),
    "Julian": as_numbers(2_459_000.1, np.float64),
    "single precision": as_numbers(250.1, np.float32),
}
ROWS = {
    "as they are": lambda table, _: table,
    "shuffled": lambda table, random: table.iloc[list(shuffled(range(len(table)), random))],
    "reversed and reset": lambda table, _: table[::-1].reset_index(drop=True),
    "by date": lambda table, _: table.iloc[np.argsort(table["date"].astype(str), kind="stable")],
    "leftover numbers": leftover,
    "filtered": lambda table, _: table.set_axis(3 * table.index + 7),
    "indexed": lambda table, _: table.set_index("date"),
    "two levels": lambda table, _: table.set_index(["date", "site"]),
    "columns reversed": lambda table, _: table.iloc[:, ::-1],
}


def flat(table):
    return table.reset_index(drop=table.index.names == [None])


CONTAINERS = {
    "pandas": lambda table, _: table,
    "CSV": lambda table, _: pd.read_csv(io.StringIO(flat(table).to_csv(index=False))),
    "polars": lambda table, _: pl.from_pandas(flat(table)),
    "Arrow": lambda table, _: pyarrow.Table.from_pandas(table),
    "plain Arrow": lambda table, _: pyarrow.table(flat(table)).replace_schema_metadata(),
    "xarray": lambda table, _: xr.Dataset({k: ("row", x.array) for k, x in flat(table).items()}),
    "dict": lambda table, _: flat(table).to_dict("list"),
}


@st.composite
def disguised(draw, times=tuple(TIMES)):
    table, random = draw(tables()), draw(st.randoms(use_true_random=False))
    other = Given(table, draw(st.sampled_from(["date", None])))
    other = replace(other, sites=shuffled(LEVELS, random), depths=shuffled(GAINS, random))
    other = TIMES[draw(st.sampled_from(times))](other, random)
    for changes in (ROWS, CONTAINERS):
        other = table_as(changes[draw(st.sampled_from(list(changes)))])(other, random)
    return table, other


@examples(40)
@given(disguised())
def test_the_likelihood(tables):
    table, other = tables
    assert ssm.loglik(PARAMS, model=model_of(other)) == pytest.approx(exact(table), rel=1e-4)


def forecast_of(given, params=PARAMS):
    """For each site, the means of the next three rows."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The times of .* follow no calendar", ssm.SSMWarning)
        options = {"scenario": {"rain": [0.0, 1, -1]}, "draws": 20_000, **QUIET}
        found = ssm.forecast(params, model=model_of(given), **options)["y"]
    means = found.mean(["chain", "draw"], skipna=False).to_series().dropna()
    return means.groupby(level="site").agg(list).to_dict()


# Weekdays are part of a calendar, so times that lose or change them may go on otherwise.
DATED = [
    name for name in TIMES if name not in ("durations", "integers", "Julian", "single precision")
]


@examples(8)
@given(disguised([name for name in DATED if name not in ("shifted", "New York in Tokyo")]))
def test_a_forecast(tables):
    table, other = tables
    right, found = forecast_of(Given(table)), forecast_of(other)
    assert found.keys() == right.keys()
    for site, means in right.items():
        # Five standard errors of a difference, for a deviation of up to 1.45.
        np.testing.assert_allclose(found[site], means, atol=0.073)


def estimate_of(given):
    with warnings.catch_warnings():
        # Few rows leave some parameters on a bound, in both fits alike.
        warnings.simplefilter("ignore", ssm.SSMWarning)
        return ssm.fit(model=model_of(given), use_prior=True, draws=2, **QUIET)


@examples(2)
@given(disguised())
def test_a_fit(tables):
    table, other = tables
    right, found = estimate_of(Given(table)), estimate_of(other)
    xr.testing.assert_allclose(
        xr.Dataset(found["mle"].data_vars).sortby(["site", "depth"]),
        xr.Dataset(right["mle"].data_vars),
        atol=0.02,
    )


@examples(6)
@given(tables(), st.sampled_from(list(CONTAINERS)))
def test_a_panel_is_its_series(table, container):
    # Each series has a clock of its own unless the times are numbers.
    given = as_numbers(1, np.int64)(Given(table), None)
    with pm.Model(coords={"site": given.sites, "depth": given.depths}) as model:
        of = functions(given, lambda position, _: position)
        for site, own in given.table.groupby("site"):
            data = CONTAINERS[container](own.drop(columns="site"), None)
            ssm.StateSpace(site, *of(given.sites.index(site)), data=data, time="date", dt=1)
    assert ssm.loglik(PARAMS, model=model) == pytest.approx(exact(table))
