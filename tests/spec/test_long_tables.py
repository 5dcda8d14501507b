"""`by=`: a long table is the same as its units one by one, however it is laid out."""

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import BACKENDS, assert_unbiased, kalman

import ssm_gpo as ssm

TABLE = pd.DataFrame(
    {
        "town": ["007", "007", "007", "a/b", "a/b", "x[0]", "7", "7", "7", "7"],
        "time": [1, 2, 5, 2, 4, 3, 0, 1, 3, 4],
        "rain": np.linspace(-1, 1, 10),
        "y": [0.3, np.nan, 1.2, -0.4, 0.1, 2.0, 0.5, 0.2, np.nan, -1.0],
    }
)
LEVELS = {"007": 0.5, "7": -0.2, "a/b": 0.0, "x[0]": 1.5}


def model(data, labels=None, **options):
    with pm.Model(coords={} if labels is None else {"town": labels}) as built:
        level = pm.Normal("level", shape=len(LEVELS if labels is None else labels))
        ssm.StateSpace(
            "s",
            lambda town, t: pm.Normal("x", level[town] + 0.1 * t, 1),
            lambda x, dt: pm.Normal("x", x, 0.5 * pm.math.sqrt(dt)),
            lambda x, rain, town: pm.Normal("y", x + rain * level[town], 0.7),
            data=data,
            **{"by": "town"} | options,
        )
    return built


def loglik(built, **options):
    levels = [LEVELS.get(str(label), 0.0) for label in built.coords["town"]]
    return ssm.loglik({"level": levels}, model=built, **options)


def exact(table=TABLE, starts=None):
    total, gaps = 0.0, table.groupby("town")["time"].diff().dropna()
    for town, own in table.groupby("town"):
        times, level = own["time"].to_numpy(float), LEVELS[town]
        gap = times[1] - times[0] if len(times) > 1 else gaps.min() if len(gaps) else 1
        start = times[0] - gap if starts is None else starts[town]
        moves = 0.25 * np.diff(times, prepend=start)[:, None, None]
        shifts = level * own[["rain"]].to_numpy()
        options = {"A": 1, "H": 1, "R": 0.49, "m0": level + 0.1 * start, "P0": 1}
        total += kalman(own["y"], Q=moves, d=shifts, **options).llf_obs.sum()
    return total


LAYOUTS = {
    "column": lambda: TABLE.set_index("time"),
    "levels": lambda: TABLE.set_index(["town", "time"]),
    "levels, time first": lambda: TABLE.set_index(["time", "town"]).sort_index(),
    "shuffled": lambda: TABLE.sample(frac=1, random_state=0),
    "concatenated": lambda: pd.concat([x.reset_index(drop=True) for _, x in TABLE.groupby("town")]),
    "categorical": lambda: TABLE.astype({"town": "category"}).set_index("time"),
    "polars": lambda: pl.DataFrame({k: TABLE[k].tolist() for k in TABLE}).reverse(),
    "dict": lambda: TABLE.to_dict("list"),
    "header": lambda: TABLE.rename(columns={"town": " Town"}),
    "blank rows": lambda: TABLE.reindex(range(12)),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_has_the_likelihood_of_its_units(layout):
    built = model(LAYOUTS[layout]())
    assert built.coords["town"] == tuple(sorted(LEVELS))
    assert loglik(built) == pytest.approx(exact(), abs=1e-9)


def test_positions_are_those_of_the_models_coordinate():
    assert loglik(model(TABLE, ["x[0]", "unseen", 7, "a/b", "007"])) == pytest.approx(exact())


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("dt", [None, 0.4])
def test_starts_by_label_and_sub_steps(backend, dt):
    starts = {"007": 1, "7": -2.5, "a/b": 0, "x[0]": 3}
    built = model(TABLE, t0=starts, dt=dt)
    assert loglik(built, backend=backend) == pytest.approx(exact(starts=starts), abs=1e-9)


@settings(max_examples=15)
@given(st.lists(st.booleans(), min_size=10, max_size=10), st.randoms())
def test_any_rows_in_any_order(is_dropped, random):
    table = TABLE[~np.array(is_dropped) | TABLE.index.isin([0, 3])]
    order = random.sample(range(len(table)), len(table))
    built = model(table.iloc[order].set_index("time"), list(LEVELS))
    assert loglik(built) == pytest.approx(exact(table), abs=1e-9)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("filter_type", ["bootstrap", "sqmc", "guided", "laplace"])
def test_particle_filters_are_unbiased(filter_type, backend):
    params = {"level": [LEVELS[town] for town in sorted(LEVELS)]}
    assert_unbiased(model(TABLE), params, exact(), filter_type=filter_type, backend=backend)


@pytest.mark.parametrize("twin", ["7 ", "7.", "\N{FULLWIDTH DIGIT SEVEN}"])
def test_labels_that_differ_in_their_writing_are_pointed_out(twin):
    with pytest.warns(ssm.SSMWarning, match=f"'7', '{twin}' differ only"):
        model(TABLE.replace({"town": {"x[0]": twin}}))


def test_units_share_one_clock_of_dates():
    days = pd.Timestamp("2024-03-01") + pd.to_timedelta(TABLE["time"], "D")
    for dates in (days, days.dt.strftime("%Y-%m-%d")):
        table = TABLE.drop(columns="time").assign(date=dates)
        assert loglik(model(table)) == pytest.approx(exact())


def test_row_numbers_that_sorting_left_are_not_times():
    table = TABLE.drop(columns="time").set_axis([9, 2, 5, 7, 0, 1, 8, 3, 6, 4])
    assert loglik(model(table)) == pytest.approx(
        exact(TABLE.assign(time=TABLE.groupby("town").cumcount()))
    )


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (TABLE.assign(town=TABLE["town"].where(TABLE.index != 4)), {}, "Row 4 .* no 'town'"),
        (TABLE.replace({"town": {"x[0]": " "}}), {}, "Row 5 .* no 'town'"),
        (TABLE, {"labels": ["007", "7", "a/c", "x[0]"]}, "'a/b'.*lacks. Did you mean 'a/c'"),
        (TABLE, {"labels": [*LEVELS, "7"]}, "'7' twice"),
        (TABLE.replace({"time": {5: 2}}), {}, "time 2 is repeated for town '007', in row 2"),
        (TABLE, {"by": "twon"}, "Did you mean 'town'"),
        (TABLE, {"t0": 1}, "after the first row, at 0 for town '7'"),
        (TABLE, {"t0": {"7": 0}}, "no time for town '007'"),
        (TABLE.assign(rain=TABLE["rain"].where(TABLE.index != 7)), {}, r"row 7 \(time 1, town '7'"),
    ],
)
def test_refusals_name_the_unit(data, options, words):
    with pytest.raises(ValueError, match=words):
        model(data, **options)
