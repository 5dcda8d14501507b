"""What the user wrote: the three functions, the data and its times.

Read `statespace.py` first. It makes the `Series` of `series.py`, which is all that the rest sees.
"""
