"""A series as ordinary PyMC variables, with the meaning that the filters give it.

Read `path.py` first.
"""
