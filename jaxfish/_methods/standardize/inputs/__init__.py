"""From tows and strata to checked tables."""
