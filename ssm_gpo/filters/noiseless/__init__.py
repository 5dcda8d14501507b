"""The filter for states with no noise, as in GARCH or an ODE. Its one path is exact.

Read `recursion.py` first, and then `filter.py`.
"""
