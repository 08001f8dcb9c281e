"""Samplers and convergence checks. Nothing here knows about fish."""
