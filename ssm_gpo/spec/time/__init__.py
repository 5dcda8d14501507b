"""What the time of a table is, how it becomes numbers, and which steps lead to each row.

Read `rule.py` first, then `axis.py` and `timeline.py`.
"""
