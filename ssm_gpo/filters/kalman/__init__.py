"""The exact filter of a linear Gaussian model.

Read `filter.py` first. The mathematics is in `factor.py` and the loop over time in `loop.py`. They
serve the likelihood, the states and the smoother, and both backends run their very source: Numba
compiles it for the kernel, and otherwise Python runs it with NumPy's forms of `algebra.py`.

For a gradient, `reverse.py` goes back over the steps, and `adjoint.py` has its mathematics.
"""
