"""From the user's container to checked columns and times.

Read `table.py` first.
"""
