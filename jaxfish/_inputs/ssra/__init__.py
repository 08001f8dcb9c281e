"""An SSRA's config and tables."""
