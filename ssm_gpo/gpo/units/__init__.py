"""Searches on a noisy sum over units, each with a few coordinates that touch no other's terms.

All units can then be moved in one evaluation. Read `layout.py` first; `arrow.py` maximises over the
units' coordinates, and `integral.py` integrates them out.
"""
