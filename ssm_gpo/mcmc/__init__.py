"""`sample` and `to_pymc`: the posterior, by particle MCMC or by NUTS.

Read `sample.py` first.
"""
