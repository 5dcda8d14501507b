"""`profile` and `bootstrap`: intervals that need no normal approximation.

Read `refit.py` first, which both search with.
"""
