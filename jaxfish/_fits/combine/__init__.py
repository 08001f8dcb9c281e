"""The hierarchical models of several indices."""
