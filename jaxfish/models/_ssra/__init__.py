"""Stochastic stock reduction analysis: its definition, and a form that runs many particles."""
