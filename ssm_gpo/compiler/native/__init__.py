"""Machine code for a scheme, through the LLVM that comes with Numba.

Read `stages.py` first, and `lanes.py` for the notation.
"""
