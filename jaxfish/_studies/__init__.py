"""Simulation studies: simulate from a known truth, fit, and score the estimator."""
