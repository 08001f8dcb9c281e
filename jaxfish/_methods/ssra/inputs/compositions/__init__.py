"""Reading age and length compositions."""
