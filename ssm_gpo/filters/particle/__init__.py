"""Particle filters and their smoother.

Read `filter.py` first. `native/` is the same filter as machine code.
"""
