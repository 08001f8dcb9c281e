"""A result's figures and its page."""
