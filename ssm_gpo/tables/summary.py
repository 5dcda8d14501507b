"""`summary`."""

import html
import textwrap
from collections.abc import Sequence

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
from ssm_gpo.traces.fit import CONVERGED, PROBABILITY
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
        The variables to show.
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
    is_fit = "mle" in groups
    required = (
        ("std_error", "mc_error", "quantiles", "optimizer_result") if is_fit else ("posterior",)
    )
    groups = read_groups(idata, *required)
    source = groups["mle" if is_fit else "posterior"]
    tails = np.array([1 - ci_prob, 1 + ci_prob]) / 2
    labels: list[str] = []
    rows = []
    for name in _chosen(source, var_names):
        if is_fit:
            labels += elements(source[name], 0)
            rows.append(_fit_rows(groups, name, tails))
        else:
            draws = source[name].transpose(*SAMPLE_DIMS, ...)
            labels += elements(draws, len(SAMPLE_DIMS))
            rows.append(_posterior_rows(draws.values.astype(float), tails))
    table = SummaryTable(np.vstack(rows), index=labels, columns=COLUMNS)
    table.attrs = {"ci_prob": ci_prob} | (criteria(groups["optimizer_result"]) if is_fit else {})
    return table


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


def _chosen(source: xr.Dataset, var_names: str | Sequence[str] | None) -> list[str]:
    known = [str(name) for name in source.data_vars]
    names = [var_names] if isinstance(var_names, str) else list(var_names or known)
    check_known("var_names has", names, "a variable", known)
    return names


def _fit_rows(groups: dict[str, xr.Dataset], name: str, tails: Array) -> Array:
    table = groups["quantiles"][name]
    scores, quantiles = ndtri(table[PROBABILITY].values), table.values.reshape(len(table), -1)
    wanted, known = ndtri(tails), np.isfinite(quantiles).all(axis=0)
    if np.abs(wanted).max() > scores.max():
        raise ValueError("ci_prob is too near 1 for a normal approximation. Use 0.9999 or less.")
    ends = np.full((2, len(known)), np.nan)
    if known.any():
        ends[:, known] = CubicSpline(scores, quantiles[:, known])(wanted)
    estimate, error, mc_error = (
        groups[g][name].values.ravel() for g in ("mle", "std_error", "mc_error")
    )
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
