"""The compiler's own graph: what its nodes mean, its derivatives, and the rewrites of it.

Read `graph.py` first. Nothing here knows PyTensor.
"""
