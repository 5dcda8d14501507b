"""The default search: global, then local, then a check that nothing higher was missed.

Read `maximise.py` first.
"""
