"""From PyTensor's graphs to the compiler's own, checked against PyTensor.

Read `translation.py` first, then `walk.py`, which applies the rules in the other files.
"""
