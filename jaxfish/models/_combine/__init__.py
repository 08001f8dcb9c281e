"""The level and gradient models of several indices."""
