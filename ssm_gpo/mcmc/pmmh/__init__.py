"""Particle marginal Metropolis-Hastings.

Read `chain.py` first. `chains.py` runs several side by side.
"""
