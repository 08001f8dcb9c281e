"""Running replicates in batches, and keeping them."""
