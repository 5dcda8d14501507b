"""The user's functions, called on symbolic arguments and kept as PyTensor graphs.

Read `together.py` first, then `tracing.py`.
"""
