"""Where the weights of a panel's units give no posterior."""

from ssm_gpo._errors import quoted
from ssm_gpo.likelihood.function import Likelihood
from ssm_gpo.likelihood.units import parameters_of_weighted_units
from ssm_gpo.likelihood.weights import refuse_weights
from ssm_gpo.mcmc.pmmh.units import unit_posterior


def refuse_weighted_effects(likelihood: Likelihood, sampler: str) -> None:
    """Raise an error, which names the `sampler`, if weighted units have parameters of their own."""
    units = unit_posterior(likelihood)
    if names := units.names if units else parameters_of_weighted_units(likelihood):
        reason = f"{quoted(names)} has one value for each unit, however many that stands for"
        refuse_weights(
            likelihood.compiled.programs, sampler, reason, "Use ssm.fit with marginalize"
        )
