"""What needs refits: peels, hindcasts, profiles, and data left out."""
