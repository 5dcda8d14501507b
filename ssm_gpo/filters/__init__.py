"""Filters, which see a compiled program and arrays, and nothing of PyMC.

Read `base.py` for what a filter is, then `selection.py` for which one runs.
"""
