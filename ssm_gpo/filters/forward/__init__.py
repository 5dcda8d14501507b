"""The exact filter and smoother of a model with finitely many states.

Read `filter.py` first. `loop.py` is its recursion for the kernel.
"""
