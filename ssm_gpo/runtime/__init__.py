"""Where work runs, and how it shows its progress.

Read `workers.py` first.
"""
