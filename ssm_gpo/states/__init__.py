"""`filter_states`, `smooth_states`, `forecast` and `simulate`.

Read `ensemble.py` first, which they share, then `engine.py`. The `by_` files give states from each
form in which a filter can give their law.
"""
