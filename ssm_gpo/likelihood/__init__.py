"""A model as a function of its parameters: `loglik`, and what every other job builds on.

Read `function.py` first, then `space.py`.
"""
