"""The shipped systems, one file for each physics."""
