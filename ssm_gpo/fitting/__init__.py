"""`fit`: the maximum likelihood estimate, its errors, and the doubts about it.

Read `fit.py` first, then `job.py` for the course of one fit.
"""
