"""From a stock's config and files to checked tables."""
