"""The delta-GLMM: its definition, and a form that suits HMC."""
