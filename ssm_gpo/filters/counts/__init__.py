"""The forward filter for counts that have no upper bound, or a high one.

Read `filter.py` first. It runs the ranges of `within.py`, whose recursion is `recursion.py` in
NumPy and `loop.py` for the kernel.
"""
