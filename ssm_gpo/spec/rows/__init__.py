"""From the user's tables to the rows that a filter reads.

Read `units.py` first, then `arrangement.py`.
"""
