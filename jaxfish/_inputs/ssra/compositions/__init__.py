"""Age and length compositions, from a table as people have it to samples that a model can fit."""
