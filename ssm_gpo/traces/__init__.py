"""Results to and from ArviZ.

Read `container.py` first. `fit.py` states the layout of a fit's trace.
"""
