"""`sample` and `to_pymc`: the posterior, by particle MCMC or by NUTS.

Read `sample.py` first. `exact/` lets PyMC's own samplers run on an exact likelihood.
"""
