"""A job's progress on disk.

Read `checkpoint.py` first. `fingerprint.py` tells whether a file belongs to a job, and
`runs.py` keeps the runs of a fit.
"""
