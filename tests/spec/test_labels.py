"""What has labels is matched by label."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow
import pymc as pm
import pytest
import xarray as xr
from oracles import QUIET
from scipy import stats

import ssm_gpo as ssm

DEPTHS = {"north": 5.0, "east": -10.0, "south": 30.0, "west": 50.0}
WIGGLE = np.array([0.2, -0.3, 0.1, 0.4, -0.4])


def lakes(names, dims="lake"):
    depth = np.concatenate([DEPTHS[name] + WIGGLE for name in names])
    table = pd.DataFrame({"lake": np.repeat(names, len(WIGGLE)), "y": depth})
    with pm.Model(coords={"lake": names}) as model:
        mean = pm.Normal("mean", 0, 50, dims=dims, shape=len(names))
        seen = lambda x, lake: pm.Normal("y", x + mean[lake], 0.3)  # noqa: E731
        ssm.StateSpace("m", lambda: {"x": 0.0}, lambda x: {"x": x}, seen, data=table, by="lake")
    return model


NAMES = ["north", "east", "south"]
RIGHT = pytest.approx(3 * stats.norm.logpdf(WIGGLE, 0, 0.3).sum())
SHUFFLED = pd.Series(DEPTHS).loc[["south", "north", "east"]]


@pytest.fixture(scope="module")
def fit():
    return ssm.fit(model=lakes(NAMES), draws=50, **QUIET)


@pytest.mark.parametrize("part", ["whole", "mle", "posterior", "dict"])
@pytest.mark.parametrize("names", [NAMES[::-1], ["south", "north"]])
def test_a_fit_on_units_in_another_order(fit, part, names):
    params = {"whole": fit, "dict": {"mean": fit["mle"]["mean"]}}.get(part) or fit[part]
    means = ssm.forecast(params, periods=1, model=lakes(names), **QUIET)["y"].mean(
        ["chain", "draw"]
    )
    np.testing.assert_allclose(means[0], [DEPTHS[name] for name in names], atol=0.1)


def test_a_fit_that_lacks_a_unit(fit):
    other = lakes(["east", "south", "west"])
    for function in (ssm.loglik, ssm.simulate, ssm.compute_log_likelihood):
        with pytest.raises(ValueError, match="no value for the lake 'west'"):
            function(fit, model=other)
    with pytest.raises(ValueError, match="no value for the lake 'west'"):
        ssm.fit(model=other, initvals={"mean": fit["mle"]["mean"]}, **QUIET)


def test_a_parameter_with_no_dims_cannot_be_matched():
    fit = ssm.fit(model=lakes(NAMES, None), draws=2, **QUIET)
    assert ssm.loglik(fit, model=lakes(NAMES, None)) == RIGHT
    for params in (fit, fit["mle"]):
        with pytest.warns(ssm.SSMWarning, match="'mean' can only be read by position.*dims="):
            ssm.loglik(params, model=lakes(NAMES[::-1], None))


@pytest.mark.parametrize(
    "value",
    [
        SHUFFLED,
        SHUFFLED.to_dict(),
        pd.Series(DEPTHS),
        xr.DataArray(SHUFFLED.rename_axis("lake")),
        xr.DataArray(SHUFFLED.rename_axis("water")),
        xr.DataArray(SHUFFLED.values, {"lake": ("i", SHUFFLED.index)}, "i"),
        pd.Series([5.0, -10, 30]),
        xr.DataArray([5.0, -10, 30], dims="lake"),
    ],
)
def test_a_value_in_any_container(value):
    assert ssm.loglik({"mean": value}, model=lakes(NAMES)) == RIGHT


def test_labels_find_their_coordinate_without_dims():
    model = lakes(NAMES, None)
    assert ssm.loglik({"mean": SHUFFLED.rename_axis("lake")}, model=model) == RIGHT
    assert ssm.loglik({"mean": pd.Series([5.0, -10, 30]).sort_values()}, model=model) == RIGHT
    with pytest.warns(ssm.SSMWarning, match="labels of 'lake' in another order"):
        assert ssm.loglik({"mean": SHUFFLED}, model=model) == RIGHT


def test_starts_and_bounds(fit):
    bounds = {"mean": (SHUFFLED + 1, SHUFFLED + 3)}
    with pytest.warns(ssm.SSMWarning, match="bound"):
        found = ssm.fit(model=lakes(NAMES), bounds=bounds, initvals={"mean": SHUFFLED + 2}, **QUIET)
    np.testing.assert_allclose(found["mle"]["mean"], [6, -9, 31], atol=0.01)
    np.testing.assert_allclose(found["evaluations"]["mean"][0], [7, -8, 32])
    again = ssm.fit(model=lakes(NAMES[::-1]), initvals=fit, draws=2, **QUIET)
    np.testing.assert_allclose(again["evaluations"]["mean"][0], [30, -10, 5], atol=0.01)


def grid(coords):
    with pm.Model(coords=coords) as model:
        w = pm.Normal("w", dims=("row", "column"))
        seen = lambda x: pm.Normal("y", x + w, 1)  # noqa: E731
        data = {"y": np.array([[[1.0, 2], [3, 4]]])}
        ssm.StateSpace("m", lambda: {"x": 0.0}, lambda x: {"x": x}, seen, data=data)
    return model


MATRIX = pd.DataFrame([[1.0, 2], [3, 4]], pd.Index(["a", "b"]), pd.Index([10, 20]))
BOTH_WAYS = MATRIX.iloc[::-1, ::-1]


@pytest.mark.parametrize(
    "value",
    [
        BOTH_WAYS,
        BOTH_WAYS.T,
        BOTH_WAYS.rename(columns=str),
        BOTH_WAYS.stack(),
        BOTH_WAYS.to_dict("index"),
        xr.DataArray(BOTH_WAYS.T, dims=("column", "row")),
        xr.DataArray(MATRIX.values.T, dims=("column", "row")),
    ],
)
def test_a_matrix_in_any_layout(value):
    found = ssm.loglik({"w": value}, model=grid({"row": ["a", "b"], "column": [10, 20]}))
    assert found == pytest.approx(4 * stats.norm.logpdf(0))


def test_periods_and_zones_come_back_from_a_trace():
    coords = {
        "row": pd.period_range("2020", periods=2, freq="Q"),
        "column": pd.date_range("2020", periods=2, tz="Asia/Tokyo"),
    }
    fit = ssm.fit(model=grid(coords), draws=2, **QUIET)
    found = ssm.loglik(fit, model=grid({dim: x[::-1] for dim, x in coords.items()}))
    assert found == pytest.approx(stats.norm.logpdf([3, 1, 1, 3]).sum(), abs=1e-3)
    with pytest.raises(ValueError, match="fitted to other parameters"):
        ssm.profile(fit, model=grid({dim: x[::-1] for dim, x in coords.items()}), **QUIET)


def test_numbers_that_could_be_labels_or_positions():
    model = grid({"row": [1, 0], "column": [10, 20]})
    with pytest.warns(ssm.SSMWarning, match="numbered from 0 and is read by position"):
        ssm.loglik({"w": MATRIX.reset_index(drop=True)}, model=model)
    typed = {0: {10: 3, 20: 4}, 1: {10: 1, 20: 2}}
    assert ssm.loglik({"w": typed}, model=model) == pytest.approx(4 * stats.norm.logpdf(0))
    with pytest.raises(ValueError, match="has the column 10 twice"):
        ssm.loglik({"w": MATRIX.set_axis([1, 0]).set_axis([10, 10], axis=1)}, model=model)


DAYS = pd.date_range("2022-05-01", periods=5, name="day")
GASES = pd.DataFrame({"ozone": 40 + WIGGLE, "soot": 3 - WIGGLE}, DAYS).rename_axis(columns="gas")
LOADS = GASES - [40, 3]
SWAPPED = ["soot", "ozone"]


def air(data, **options):
    with pm.Model(coords={"gas": ["ozone", "soot"]}) as model:
        seen = lambda x, load: pm.Normal("y", x + load, 1e-3, dims="gas")  # noqa: E731
        start = lambda: {"x": np.array([40.0, 3])}  # noqa: E731
        ssm.StateSpace("m", start, lambda x: {"x": x}, seen, data=data, **options)
    return model


@pytest.mark.parametrize(
    "tables",
    [
        lambda: {"data": {"y": GASES[SWAPPED], "load": LOADS}},
        lambda: {"data": {"y": GASES, "load": LOADS[SWAPPED][::-1]}},
        lambda: {"data": {"y": GASES.assign(pollen=0).rename_axis(columns=None), "load": LOADS}},
        lambda: {"data": {"y": pl.from_pandas(GASES[SWAPPED]), "load": LOADS.values}},
        lambda: {"data": {"y": xr.DataArray(GASES[SWAPPED].T), "load": xr.DataArray(LOADS)}},
        lambda: {"data": xr.Dataset({"y": GASES[SWAPPED], "load": LOADS[SWAPPED]})},
        lambda: {"data": xr.DataArray(GASES[SWAPPED]), "covariates": {"load": LOADS[SWAPPED]}},
    ],
)
def test_the_elements_of_a_column(tables):
    model = air(**tables())
    assert ssm.loglik({}, model=model) == pytest.approx(10 * stats.norm.logpdf(0, 0, 1e-3))
    np.testing.assert_allclose(ssm.simulate({}, model=model)["y"][0, 0], GASES, atol=0.01)


def test_an_element_that_is_missing():
    with pytest.raises(ValueError, match=r"'y' has no value for the gas 'soot'.*mean 'Soot'"):
        air({"y": GASES.rename(columns={"soot": "Soot"}), "load": LOADS})


@pytest.mark.parametrize("name", ["gas", None])
def test_the_elements_of_a_scenario_follow_the_datas(name):
    loads = LOADS.rename_axis(columns=name)
    later = loads[SWAPPED].shift(5, freq="D")
    found = ssm.forecast(
        {}, scenario={"load": later}, model=air({"y": GASES, "load": loads}), **QUIET
    )
    np.testing.assert_allclose(found["y"][0, 0], GASES, atol=0.01)


def regression(loads, dims=None):
    with pm.Model(coords={dims: ["ozone", "soot"]} if dims else None) as model:
        b = pm.Normal("b", shape=2, dims=dims)
        data = {"y": GASES @ [1.0, 10], "load": loads.rename_axis(columns=None)}
        seen = lambda load: pm.Normal("y", load @ b, 0.1)  # noqa: E731
        ssm.StateSpace("m", lambda: {"x": 0.0}, lambda x: {"x": x}, seen, data=data)
    return model


def test_coefficients_go_with_the_labels_of_their_columns():
    right, b = pytest.approx(5 * stats.norm.logpdf(0, 0, 0.1)), pd.Series({"soot": 10, "ozone": 1})
    with pytest.warns(ssm.SSMWarning, match="has the labels of 'load' in another order"):
        assert ssm.loglik({"b": b}, model=regression(GASES)) == right
    with pytest.warns(ssm.SSMWarning, match="has the labels of 'gas' in another order"):
        assert (
            ssm.loglik({"b": b}, model=regression(GASES[SWAPPED].rename(columns=str.upper), "gas"))
            == right
        )
    with pytest.warns(ssm.SSMWarning, match="has some of the labels of 'gas'"):
        regression(GASES.set_axis(["soot", "dust"], axis=1), "gas")
    fit = ssm.fit(model=regression(GASES), draws=2, **QUIET)
    with pytest.warns(ssm.SSMWarning, match="other labels of 'load', or in another order"):
        ssm.loglik(fit, model=regression(GASES[SWAPPED]))


def test_estimates_of_other_units_are_not_compared(fit):
    other = ssm.fit(model=lakes(["east", "south", "west"]), draws=2, **QUIET)
    with pytest.raises(ValueError, match=r"'a' has the element 'mean\[north\]', which 'b' lacks"):
        ssm.compare({"a": fit, "b": other})


def shop(data, **options):
    with pm.Model() as model:
        b = pm.Normal("b")
        pm.Deterministic("twice", 2 * b)
        seen = lambda x, price: pm.Normal("y", x + b * price, 1e-3)  # noqa: E731
        ssm.StateSpace("m", lambda: {"x": 0.0}, lambda x: {"x": x}, seen, data=data, **options)
    return model


SALES = pd.DataFrame({"day": DAYS, "price": np.arange(5.0), "y": np.arange(5.0), "note": "ok"})


def test_arrow_is_read_by_its_names():
    table = pyarrow.table({"y": [1.0, None, 3.0], "note": list("abc"), "price": [1, 2, 3]})
    assert ssm.loglik({"b": 1}, model=shop(table)) == pytest.approx(
        2 * stats.norm.logpdf(0, 0, 1e-3)
    )


def test_a_dict_of_dicts():
    right = ssm.loglik({"b": 2}, model=shop(SALES))
    assert ssm.loglik({"b": 2}, model=shop(SALES.to_dict())) == pytest.approx(right)


def test_a_panel_as_a_grid():
    table = pd.concat([SALES.assign(store=k, y=SALES["y"] + k) for k in (0, 1)])
    cube = table.set_index(["day", "store"]).to_xarray()
    right = ssm.loglik({"b": 1}, model=shop(table, by="store", time="day"))
    assert ssm.loglik({"b": 1}, model=shop(cube, by="store")) == pytest.approx(right)
    with pytest.warns(ssm.SSMWarning, match="taken for rows of missing values"):
        shop(table[1:].set_index(["day", "store"]).to_xarray(), by="store")


def test_a_held_out_table_as_the_scenario():
    model, held_out = shop(SALES[:3], time="day"), SALES[[False, False, False, False, True]]
    with pytest.warns(ssm.SSMWarning, match="In scenario, 'y' will have no effect") as caught:
        found = ssm.forecast({"b": 1}, scenario=held_out, model=model, **QUIET)
    assert len(caught) == 1 and list(found["day"].values) == [DAYS[4]]
    np.testing.assert_allclose(found["y"], 4, atol=0.01)
    with pytest.raises(ValueError, match="needs the future values of 'price'"):
        ssm.forecast({"b": 1}, scenario=held_out["y"], model=model, **QUIET)


@pytest.mark.parametrize("name", ["x", "b", "cost"])
def test_a_column_of_a_scenario_that_nothing_reads(name):
    with pytest.warns(ssm.SSMWarning, match=f"In scenario, '{name}' will have no effect"):
        ssm.forecast({"b": 1}, scenario={"price": [1], name: [2]}, model=shop(SALES), **QUIET)


def test_other_arguments_that_have_no_effect():
    model = shop(SALES)
    assert np.isfinite(ssm.loglik({"b": 1, "twice": 2}, model=model))
    with pytest.warns(ssm.SSMWarning, match=r"params\['twice'\] has no effect"):
        ssm.loglik({"b": 1, "twice": 3}, model=model)
    with pytest.warns(ssm.SSMWarning, match="floor has no effect on method='gpo'"):
        ssm.fit(model=model, floor=3, draws=2, **QUIET)
    with pytest.warns(ssm.SSMWarning, match="ess_threshold have no effect on an exact filter"):
        ssm.loglik({"b": 1}, model=model, resampling="residual")
    with pytest.warns(ssm.SSMWarning, match="kappa has no effect"):
        ssm.gp_minimize(np.linalg.norm, [(0.0, 1.0)], n_calls=1, n_initial_points=1, kappa=3)
    with pytest.warns(ssm.SSMWarning, match="units has no effect"):
        ssm.plot_states(ssm.simulate({"b": 1}, model=model), units=["a"])
    for option in ("covariates", "events"):
        with pytest.warns(ssm.SSMWarning, match=f"No function takes a column of {option}="):
            shop(SALES, **{option: {"time": [0, 9], "rain": [1, 2]}})
