"""The exact filter of a linear Gaussian model.

Read `filter.py` first. `loop.py` is `recursion.py` for the kernel.
"""
