"""Reference points, catch limits and projections."""
