"""Survey tows to an index, by the delta-GLMM of Thorson and Ward (2013)."""
