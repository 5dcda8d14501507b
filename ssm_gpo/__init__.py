"""Fit non-linear, non-Gaussian state space models written in PyMC.

The names exported here, and `ssm_gpo.models`, are the public interface. The rest is private.
"""

from importlib.metadata import version as _version

from ssm_gpo._errors import SSMWarning
from ssm_gpo.gpo.minimize import gp_minimize
from ssm_gpo.inference.fit import fit
from ssm_gpo.inference.loglik import loglik
from ssm_gpo.inference.summary import summary
from ssm_gpo.spec.statespace import StateSpace

__version__ = _version("ssm_gpo")
__all__ = [
    "SSMWarning",
    "StateSpace",
    "fit",
    "gp_minimize",
    "loglik",
    "summary",
]
