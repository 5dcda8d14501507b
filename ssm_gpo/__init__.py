"""Fit non-linear, non-Gaussian state space models written in PyMC.

The names exported here, `ssm_gpo.models` and `ssm_gpo.distributions` are the public interface.
The rest is private.
"""

from importlib.metadata import version as _version

from ssm_gpo import distributions, models
from ssm_gpo._errors import SSMWarning
from ssm_gpo._moved import keep_old_names as _keep_old_names
from ssm_gpo.fitting.fit import fit
from ssm_gpo.gpo.minimize import gp_minimize
from ssm_gpo.intervals.bootstrap import bootstrap
from ssm_gpo.intervals.profile import profile
from ssm_gpo.likelihood.loglik import loglik
from ssm_gpo.likelihood.pointwise import compute_log_likelihood
from ssm_gpo.mcmc.exact.potential import supply_exact_likelihoods as _supply_exact_likelihoods
from ssm_gpo.mcmc.sample import sample
from ssm_gpo.mcmc.to_pymc import to_pymc
from ssm_gpo.plots.compare import plot_compare
from ssm_gpo.plots.convergence import plot_convergence
from ssm_gpo.plots.diagnostics import plot_diagnostics
from ssm_gpo.plots.profile import plot_profile
from ssm_gpo.plots.states import plot_forecast, plot_states
from ssm_gpo.plots.surrogate import plot_surrogate
from ssm_gpo.spec.later.with_data import with_data
from ssm_gpo.spec.pymc_guard import guard_log_likelihood as _guard_log_likelihood
from ssm_gpo.spec.pymc_guard import guard_posterior_predictive as _guard_posterior_predictive
from ssm_gpo.spec.statespace import StateSpace
from ssm_gpo.states.filter_states import filter_states
from ssm_gpo.states.forecast import forecast
from ssm_gpo.states.simulate import simulate
from ssm_gpo.states.smooth_states import smooth_states
from ssm_gpo.tables.compare import compare, compare_models
from ssm_gpo.tables.likelihood_ratio import likelihood_ratio_test
from ssm_gpo.tables.summary import summary

_supply_exact_likelihoods()
_guard_log_likelihood()
_guard_posterior_predictive()
_keep_old_names()

__version__ = _version("ssm_gpo")
__all__ = [
    "SSMWarning",
    "StateSpace",
    "bootstrap",
    "compare",
    "compare_models",
    "compute_log_likelihood",
    "distributions",
    "filter_states",
    "fit",
    "forecast",
    "gp_minimize",
    "likelihood_ratio_test",
    "loglik",
    "models",
    "plot_compare",
    "plot_convergence",
    "plot_diagnostics",
    "plot_forecast",
    "plot_profile",
    "plot_states",
    "plot_surrogate",
    "profile",
    "sample",
    "simulate",
    "smooth_states",
    "summary",
    "to_pymc",
    "with_data",
]
