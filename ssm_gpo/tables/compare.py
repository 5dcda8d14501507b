"""`compare` and `compare_models`."""

import json
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from ssm_gpo._errors import check_known, quoted, warn
from ssm_gpo._types import Trace
from ssm_gpo.spec.origin import ORIGIN, doubt_of_comparing
from ssm_gpo.tables.summary import criteria, summary
from ssm_gpo.traces.container import read_groups
from ssm_gpo.traces.fit import FLAT_STATES

Groups = dict[str, xr.Dataset]


def compare(
    traces: Mapping[str, Trace],
    *,
    var_names: str | Sequence[str] | None = None,
    reference: str | None = None,
    ci_prob: float = 0.95,
) -> pd.DataFrame:
    """Estimates of the same parameters by several methods, side by side.

    Parameters
    ----------
    traces : dict
        By name: results of `fit` or `sample`, or any PyMC trace.
    var_names : str or sequence of str, optional
        By default the variables that all the traces have, apart from latent paths.
    reference : str, optional
        The trace that differences are measured from. By default the first that is MCMC.
    ci_prob : float

    Returns
    -------
    DataFrame
        A row for each parameter and method, with `estimate`, `std_error`, `lower` and `upper` as
        in `summary`; `difference`, in the reference's standard deviations; and the method's
        `evaluations` (of the likelihood, or for NUTS of its gradient) and `seconds`.
    """
    groups = _read_all(traces)
    if reference is None:
        reference = next((name for name in groups if "mle" not in groups[name]), next(iter(groups)))
    check_known("reference is", [reference], "one of the traces", groups)
    _warn_of_origins(groups)
    var_names = var_names or _shared_variables(groups)
    tables = {
        name: pd.DataFrame(summary(trace, var_names=var_names, ci_prob=ci_prob)).drop(
            columns="mc_error"
        )
        for name, trace in traces.items()
    }
    base = tables[reference]
    for name, table in tables.items():
        if len(table) != len(base):
            raise ValueError(
                f"{name!r} and {reference!r} give a variable different shapes. Leave it out with "
                "var_names."
            )
        if set(table.index) == set(base.index):
            table = table.reindex(base.index)
        else:
            _check_numbered(table.index, base.index, name, reference)
            # Labelled elements go by their labels, and the rest by their places.
            pairs = zip(base.index, table.index, strict=True)
            table = table.reindex([x if x in table.index else y for x, y in pairs]).set_axis(
                base.index
            )
        difference = (table["estimate"] - base["estimate"]) / base["std_error"]
        tables[name] = table.assign(difference=difference, **_cost(groups[name]))
    stacked = pd.concat(tables, names=["method", "parameter"]).swaplevel()
    return stacked.reindex(
        pd.MultiIndex.from_product([base.index, list(tables)], names=stacked.index.names)
    )


def _check_numbered(labels: pd.Index, others: pd.Index, name: str, reference: str) -> None:
    """The same elements may be labelled in one trace and numbered in another, and no more."""

    def numbered(elements: pd.Index) -> set[str]:
        """The variables whose elements are named by position."""
        keys = defaultdict(list)
        for variable, _, key in (label.partition("[") for label in elements):
            keys[variable].append(key.rstrip("]").split(", "))
        return {k for k, x in keys.items() if set(x[0]) == {"0"} and all(map(str.isdigit, x[-1]))}

    unlabelled = numbered(labels) | numbered(others)
    for label in others.difference(labels, sort=False):
        if label.partition("[")[0] not in unlabelled:
            raise ValueError(
                f"{reference!r} has the element {label!r}, which {name!r} lacks. Leave that "
                "variable out with var_names."
            )


def _warn_of_origins(groups: Mapping[str, Groups]) -> None:
    records = {name: _estimates(own).attrs.get(ORIGIN) for name, own in groups.items()}
    if doubt := doubt_of_comparing({name: x for name, x in records.items() if x}):
        warn(doubt)


def compare_models(fits: Mapping[str, Trace]) -> pd.DataFrame:
    """The log-likelihood, AIC and BIC of several models of the same data, best AIC first.

    Parameters
    ----------
    fits : dict
        Results of `fit`, by name.

    Returns
    -------
    DataFrame
        With `n_parameters`, `loglik`, `aic`, `bic`, `delta_aic` and `success`. `loglik_se` is the
        Monte Carlo error of the log-likelihood, and `delta_aic_se` that of the difference.
    """
    groups = _read_all(fits, "optimizer_result", "observed_data")
    if len({observed_values(group).tobytes() for group in groups.values()}) > 1:
        warn("The fits are of different observations, so their likelihoods cannot be compared.")
    warn_of_flat_states({repr(name): group for name, group in groups.items()})
    if with_prior := [name for name, group in groups.items() if group["mle"].attrs["use_prior"]]:
        warn(f"{quoted(with_prior)} used the priors, and AIC and BIC assume maximum likelihood.")
    rows = {
        name: {
            "n_parameters": int(group["optimizer_result"]["n_parameters"]),
            **criteria(group["optimizer_result"]),
        }
        for name, group in groups.items()
    }
    table = pd.DataFrame.from_dict(rows, orient="index").sort_values("aic")
    best = table.iloc[0]
    table["delta_aic"] = table["aic"] - best["aic"]
    table["delta_aic_se"] = (
        2 * np.hypot(table["loglik_se"], best["loglik_se"]) * (table.index != best.name)
    )
    return table[
        [
            "n_parameters",
            "loglik",
            "loglik_se",
            "aic",
            "bic",
            "delta_aic",
            "delta_aic_se",
            "success",
        ]
    ]


def _read_all(traces: Mapping[str, Trace], *required: str) -> dict[str, Groups]:
    if not isinstance(traces, dict) or not traces:
        raise TypeError("Pass a dict of traces by name, such as {'GPO': mle, 'PMMH': mcmc}.")
    return {name: read_groups(trace, *required) for name, trace in traces.items()}


def _estimates(groups: Groups) -> xr.Dataset:
    if "mle" not in groups and "posterior" not in groups:
        raise ValueError(
            "A trace to compare needs a posterior. Pass the result of a fit or a sampler."
        )
    return groups["mle" if "mle" in groups else "posterior"]


def _shared_variables(groups: dict[str, Groups]) -> list[str]:
    first, *others = map(_estimates, groups.values())
    # `sample(method="nuts")` lists the variables that make up its latent path.
    latent = {
        name
        for data in (first, *others)
        for name in json.loads(data.attrs.get("latent_variables", "[]"))
    }
    names = [
        str(n) for n in first.data_vars if n not in latent and all(n in other for other in others)
    ]
    if not names:
        listed = "; ".join(
            f"{name!r} has {quoted(_estimates(g).data_vars)}" for name, g in groups.items()
        )
        raise ValueError(f"The traces have no variable in common: {listed}. Rename them to match.")
    return names


def _cost(groups: Groups) -> dict[str, float]:
    attrs, statistics = _estimates(groups).attrs, groups.get("sample_stats", xr.Dataset())
    evaluations = attrs.get("n_evaluations", np.nan)
    if "optimizer_result" in groups and "nfev" in groups["optimizer_result"]:
        evaluations = groups["optimizer_result"]["nfev"]
    elif "n_steps" in statistics:
        evaluations = statistics["n_steps"].sum()
    return {
        "evaluations": float(evaluations),
        "seconds": float(attrs.get("seconds", attrs.get("sampling_time", np.nan))),
    }


def warn_of_flat_states(fits: Mapping[str, Groups]) -> None:
    """Each flat scalar takes up one observation, and with it that one's units of measurement."""
    counts = {name: groups["mle"].attrs.get(FLAT_STATES) for name, groups in fits.items()}
    if len(set(counts.values())) == 1 or not any(counts.values()):
        return
    listed = ", ".join(
        f"{'an unrecorded number' if count is None else count} in {name}"
        for name, count in counts.items()
    )
    warn(
        f"The fits have different numbers of pm.Flat states or random effects ({listed}). Which "
        "likelihood is higher then depends on the units of the data, so they cannot be compared. "
        "Give them the same flat ones, and make any other a parameter or a proper distribution."
    )


def observed_values(groups: Groups) -> np.ndarray:
    """The distinct values and how often each was seen, whatever the columns are called."""
    values, counts, weights = [], [], groups.get("weights", xr.Dataset())
    for name, array in groups["observed_data"].data_vars.items():
        # With several series, a column's name begins with that of its own.
        series = str(name).rpartition("::")[0] or next(iter(weights), "")
        weight = weights[series] if "by" in array.attrs and series in weights else 1.0
        values.append(np.ravel(array))
        counts.append(np.ravel(array.notnull() * weight))
    seen, count = np.concatenate(values, dtype=float), np.concatenate(counts)
    distinct, places = np.unique(seen[count > 0], return_inverse=True)
    return np.array([distinct, np.bincount(places, count[count > 0])])
