"""The exact filter and smoother of a model with finitely many states.

Read `filter.py` first. `gradient.py` has the reverse pass, and `loop.py` has both for the kernel.
"""
