"""A particle filter guided by a Gaussian approximation of the whole path.

Read `filter.py` first, then `guide.py` and `mode.py`. `loop.py` is `posterior.py` for the kernel.
"""
