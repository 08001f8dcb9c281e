"""Stochastic stock reduction analysis, and catch at age. Read ``model`` first."""
