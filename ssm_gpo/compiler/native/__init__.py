"""Machine code for a scheme or a loop, through the LLVM that comes with Numba.

Read `stages.py` first, and `lanes.py` for the notation.
"""
