"""Filters, which see a compiled program and arrays, and nothing of PyMC."""
