"""From the user's container to named columns of checked numbers, matched by label.

Read `table.py` first. `labels.py` aligns everything that has labels, parameters too.
"""
