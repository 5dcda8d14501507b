"""Proofs, from the graph alone, that a model allows a better filter.

Read `affine.py` first.
"""
