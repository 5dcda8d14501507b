"""`summary`."""

import html
import textwrap
from collections.abc import Sequence
from itertools import compress
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr
from scipy.interpolate import CubicSpline
from scipy.special import ndtri

from ssm_gpo._errors import check_known, check_probability
from ssm_gpo._types import Array, Trace
from ssm_gpo.traces.container import read_groups
from ssm_gpo.traces.elements import elements
from ssm_gpo.traces.fit import CONVERGED, DERIVED_GROUPS, FACTOR, PARAMETER_GROUPS, PROBABILITY
from ssm_gpo.traces.labels import SAMPLE_DIMS

COLUMNS = ["estimate", "std_error", "lower", "upper", "mc_error"]


class SummaryTable(pd.DataFrame):
    """A DataFrame that shows, below itself, the figures and warnings of the fit as a whole."""

    def _footer(self) -> list[str]:
        facts = self.attrs
        lines = (
            [f"lower, upper: {100 * facts['ci_prob']:g}% interval"] if "ci_prob" in facts else []
        )
        if "loglik" in facts:
            lines.append(
                f"loglik {facts['loglik']:.2f} ± {facts['loglik_se']:.2f}, "
                f"AIC {facts['aic']:.2f}, BIC {facts['bic']:.2f}"
            )
        if "derived" in facts:
            lines.append(f"Also, by var_names: {', '.join(facts['derived'])}")
        if facts.get("message", CONVERGED) != CONVERGED:
            kind = "Note" if facts["success"] else "Warning"
            lines += [f"{kind}: {line}" for line in facts["message"].splitlines()]
        return lines

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), "", *(textwrap.fill(x, 88) for x in self._footer())])

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()
        return table and table + "".join(f"<p>{html.escape(line)}</p>" for line in self._footer())


def summary(
    idata: Trace, *, var_names: str | Sequence[str] | None = None, ci_prob: float = 0.95
) -> pd.DataFrame:
    """Estimates, errors and intervals, one row for each element of each parameter.

    Parameters
    ----------
    idata : trace
        A result of `fit`, or any trace with a `posterior` group.
    var_names : str or list of str, optional
        The variables to show: parameters, and any `pm.Deterministic`. By default a fit shows its
        parameters, with the deviations and correlations of a Cholesky factor.
    ci_prob : float
        Probability of the equal-tailed interval.

    Returns
    -------
    DataFrame
        `estimate`, `std_error`, the interval's `lower` and `upper` ends, and `mc_error`: how much
        the estimate would change with the seed. For a fit, the interval is normal on the
        unconstrained scale, and `attrs` holds "loglik", "loglik_se", "aic", "bic", "success" and
        "message". For MCMC the columns are the posterior's mean, standard deviation and quantiles.
    """
    check_probability(ci_prob)
    groups = read_groups(idata)
    tails = np.array([1 - ci_prob, 1 + ci_prob]) / 2
    if "mle" in groups:
        groups = read_groups(idata, *PARAMETER_GROUPS, "optimizer_result")
        rows, facts = _of_fit(groups, var_names, tails), criteria(groups["optimizer_result"])
    else:
        rows, facts = (
            _of_posterior(read_groups(idata, "posterior")["posterior"], var_names, tails),
            {},
        )
    table = SummaryTable(list(rows.values()), index=list(rows), columns=COLUMNS, dtype=float)
    table.attrs = {"ci_prob": ci_prob} | facts
    derived = groups.get("derived", xr.Dataset()).items()
    if var_names is None and (others := [k for k, x in derived if FACTOR not in x.attrs]):
        table.attrs["derived"] = others
    return table


def _of_fit(
    groups: dict[str, xr.Dataset], var_names: str | Sequence[str] | None, tails: Array
) -> dict[str, Array]:
    derived, rows = groups.get("derived", xr.Dataset()), dict[str, Array]()
    shown = [*groups["mle"], *(name for name, x in derived.items() if FACTOR in x.attrs)]
    is_old = "derived" not in groups and len(groups.get("posterior", ())) > len(groups["mle"])
    remedy = "For a pm.Deterministic, fit again: this trace has no estimate of one." * is_old
    for name in _chosen([*groups["mle"], *derived], var_names or shown, remedy):
        own = [groups[x][name] for x in (DERIVED_GROUPS if name in derived else PARAMETER_GROUPS)]
        found = dict(zip(elements(own[0], 0), _fit_rows(*own, tails=tails), strict=True))
        if var_names is None and name in derived and name.endswith("_corr"):
            is_upper = np.triu(np.ones(own[0].shape, bool), 1).ravel()
            found = dict(compress(found.items(), is_upper))
        rows |= found
    return rows


def _of_posterior(
    posterior: xr.Dataset, var_names: str | Sequence[str] | None, tails: Array
) -> dict[str, Array]:
    rows: dict[str, Array] = {}
    for name in _chosen(list(posterior), var_names):
        draws = posterior[name].transpose(*SAMPLE_DIMS, ...)
        own = _posterior_rows(draws.values.astype(float), tails)
        rows |= zip(elements(draws, len(SAMPLE_DIMS)), own, strict=True)
    return rows


def criteria(outcome: xr.Dataset) -> dict[str, float | bool | str]:
    """The figures of a fit as a whole, from its `optimizer_result` group."""
    loglik, count = float(outcome["loglik"]), int(outcome["n_parameters"])
    return {
        "loglik": loglik,
        "loglik_se": float(outcome["loglik_se"]),
        "aic": 2 * count - 2 * loglik,
        "bic": count * float(np.log(outcome["n_observations"].item())) - 2 * loglik,
        "success": bool(outcome["success"]),
        "message": str(outcome["message"].item()),
    }


def _chosen(known: list[Any], var_names: str | Sequence[Any] | None, remedy: str = "") -> list[str]:
    names = [var_names] if isinstance(var_names, str) else list(var_names or known)
    check_known("var_names has", names, "a variable", known, remedy)
    return names


def _fit_rows(*arrays: xr.DataArray, tails: Array) -> Array:
    """From those of `PARAMETER_GROUPS`."""
    estimate, error, mc_error = (x.values.ravel() for x in arrays[:-1])
    table = arrays[-1]
    scores, quantiles = ndtri(table[PROBABILITY].values), table.values.reshape(len(table), -1)
    wanted, known = ndtri(tails), np.isfinite(quantiles).all(axis=0)
    if np.abs(wanted).max() > scores.max():
        raise ValueError("ci_prob is too near 1 for a normal approximation. Use 0.9999 or less.")
    ends = np.full((2, len(known)), np.nan)
    if known.any():
        # Where the quantiles stop at a bound, a spline would overshoot it.
        after = scores.searchsorted(wanted).clip(1, len(scores) - 1)
        below, above = quantiles[after - 1][:, known], quantiles[after][:, known]
        ends[:, known] = CubicSpline(scores, quantiles[:, known])(wanted).clip(below, above)
    return np.column_stack([estimate, error, *ends, mc_error])


def _posterior_rows(draws: Array, tails: Array) -> Array:
    chains = draws.reshape(*draws.shape[:2], -1)
    pooled = chains.reshape(-1, chains.shape[-1])
    spread = pooled.std(axis=0, ddof=1) if len(pooled) > 1 else np.full(pooled.shape[1], np.nan)
    ends = np.quantile(pooled, tails, axis=0)
    return np.column_stack([pooled.mean(axis=0), spread, *ends, _error_of_mean(chains)])


def _error_of_mean(chains: Array) -> Array:
    """ArviZ's Monte Carlo standard error, for an array over chain, draw and element."""
    errors = np.full(chains.shape[-1], np.nan)
    varies = np.isfinite(chains).all(axis=(0, 1)) & (np.ptp(chains, axis=(0, 1)) > 0)
    if chains.shape[1] >= 4 and varies.any():
        dataset = xr.Dataset({"x": ((*SAMPLE_DIMS, "element"), chains[..., varies])})
        errors[varies] = az.mcse(dataset, method="mean")["x"].values
    return errors
