"""The delta-GLMM, from survey tows to an index. Read ``model`` first."""
