"""Gaussian process optimisation of any noisy function.

Read `optimizer.py` first: it is the algorithm of Dahlin and Lindsten (2014). The default search,
which builds on it, is in `search/`. A function with no noise has its own, in `deterministic/`.
"""
