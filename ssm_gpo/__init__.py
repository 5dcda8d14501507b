"""Fit non-linear, non-Gaussian state space models written in PyMC.

The names exported here, and `ssm_gpo.models`, are the public interface. The rest is private.
"""

from importlib.metadata import version as _version

from ssm_gpo._errors import SSMWarning
from ssm_gpo.inference.loglik import loglik
from ssm_gpo.spec.statespace import StateSpace

__version__ = _version("ssm_gpo")
__all__ = [
    "SSMWarning",
    "StateSpace",
    "loglik",
]
