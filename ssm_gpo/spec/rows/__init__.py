"""From the tables and the traced functions to the rows that a filter reads.

Read `source.py` first, then `arrangement.py`.
"""
