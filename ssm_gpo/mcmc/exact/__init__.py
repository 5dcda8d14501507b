"""Give PyMC the log-likelihood of a series where it is exact, so that `pm.sample` works.

Read `potential.py` first.
"""
