"""State-space catch at age, as SAM defines it, from the files that ICES groups keep."""
