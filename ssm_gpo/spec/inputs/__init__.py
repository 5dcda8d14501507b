"""The user's tables with their units and their times: `data`, `covariates` and `events`.

Read `units.py` first.
"""
