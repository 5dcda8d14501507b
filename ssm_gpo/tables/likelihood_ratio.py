"""`likelihood_ratio_test`."""

import numpy as np
import pandas as pd
from scipy import stats

from ssm_gpo._errors import check_count, warn
from ssm_gpo._types import Trace
from ssm_gpo.tables.compare import observed_values, warn_of_flat_states
from ssm_gpo.traces.container import read_groups
from ssm_gpo.traces.fit import read_doubts

# In nats, beside Monte Carlo error: how far below the restricted fit the full one may end.
_SLACK = 0.1
# Doubts under which the count of parameters, or the chi-squared law, is off.
_IRREGULAR = ("flat", "on_bound", "cliff")


def likelihood_ratio_test(restricted: Trace, full: Trace, *, df: int | None = None) -> pd.Series:
    """Test a model against a larger one that contains it, by Wilks's chi-squared law.

    That the models are nested is not checked. If the restriction puts a parameter on its bound,
    such as a variance at zero, the p-value is too large: for one parameter, halve it. If it leaves
    another with no effect, as one regime fewer does, the law does not hold at all.

    Parameters
    ----------
    restricted, full : trace
        Results of `fit` to the same observations.
    df : int, optional
        Degrees of freedom; by default, the difference in the number of parameters.

    Returns
    -------
    Series
        `statistic`, twice the gain in log-likelihood; its Monte Carlo error `mc_error`; `df`;
        `p_value`; and `p_lower` and `p_upper`, the p-values two Monte Carlo errors away.
    """
    small, large = (
        read_groups(x, "mle", "optimizer_result", "observed_data") for x in (restricted, full)
    )
    if not np.array_equal(observed_values(small), observed_values(large)):
        raise ValueError(
            "The fits are of different observations, so their likelihoods cannot be compared. Give "
            "both the same rows, and the same lags= of any observed variable."
        )
    if small["mle"].attrs["use_prior"] or large["mle"].attrs["use_prior"]:
        raise ValueError("The test needs maximum likelihood. Fit both with use_prior=False.")
    (low, low_error, few), (high, high_error, many) = (
        [float(x["optimizer_result"][key]) for key in ("loglik", "loglik_se", "n_parameters")]
        for x in (small, large)
    )
    if df is None and many <= few:
        raise ValueError(
            f"The restricted model has {few:.0f} parameters, and the full one {many:.0f}. Pass the "
            "smaller first, or give df. For models that are not nested, use ssm.compare_models."
        )
    df = check_count("df", many - few if df is None else df)
    warn_of_flat_states({"the restricted": small, "the full": large})
    statistic, error = 2 * (high - low), 2 * float(np.hypot(low_error, high_error))
    if statistic < -2 * _SLACK - 3 * error:
        warn(
            f"The full model fits {low - high:.2f} nats worse than the restricted one. Either they "
            "are not nested, or its search stopped short: fit it again with initvals=restricted."
        )
    for role, groups in (("restricted", small), ("full", large)):
        if not groups["optimizer_result"]["success"]:
            is_irregular = all(x.kind in _IRREGULAR for x in read_doubts(groups))
            effect = (
                "the degrees of freedom may be too many"
                if is_irregular
                else "the p-value may be off"
            )
            warn(f"The {role} fit came with a warning, so {effect}. ssm.summary shows it.")
    p_value, p_lower, p_upper = stats.chi2.sf(statistic + error * np.array([0, 2, -2]), df)
    figures = {"statistic": statistic, "mc_error": error, "df": df, "p_value": p_value}
    return pd.Series(figures | {"p_lower": p_lower, "p_upper": p_upper})
