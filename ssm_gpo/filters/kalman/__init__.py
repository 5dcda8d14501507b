"""The exact filter of a linear Gaussian model.

Read `filter.py` first. `loop.py` is its recursion for the kernel.
"""
