"""`summary`, `compare` and `compare_models`: tables from traces alone.

Read `summary.py` first.
"""
