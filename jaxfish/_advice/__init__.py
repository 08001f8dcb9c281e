"""Reference points, catch advice and projections, from the draws of finished fits."""
