"""The compiler's own graph: what its nodes mean, and the rewrites of it.

Read `graph.py` first. Nothing here knows PyTensor.
"""
