"""Gaussian process optimisation of noisy functions. Nothing here knows of state space models."""
