"""The default search under noise, which steers by the rows of the log-likelihood.

Read `maximise.py` first, then `scores.py` for the idea.
"""
