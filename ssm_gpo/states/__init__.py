"""`filter_states`, `smooth_states`, `forecast` and `simulate`.

Read `ensemble.py` first, which they share, then `engine.py`. The `by_` files give states from each
kind of filter.
"""
