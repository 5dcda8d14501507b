"""`filter_states`, `smooth_states`, `forecast` and `simulate`.

Read `ensemble.py` first, which they share.
"""
