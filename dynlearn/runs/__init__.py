"""A run: its description, and what is done with it."""
