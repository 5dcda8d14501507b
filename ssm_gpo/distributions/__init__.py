"""Building blocks of compartment models. They are used like PyMC's, and all run on the kernel."""

from ssm_gpo.distributions.euler_multinomial import EulerMultinomial
from ssm_gpo.distributions.gamma_white_noise import GammaWhiteNoise
from ssm_gpo.distributions.rounded_normal import RoundedNormal

__all__ = ["EulerMultinomial", "GammaWhiteNoise", "RoundedNormal"]
