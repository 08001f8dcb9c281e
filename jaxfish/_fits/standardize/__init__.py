"""The delta-GLMM."""
