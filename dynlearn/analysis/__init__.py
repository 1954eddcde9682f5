"""Attractors, the short-time theory of alignment, verdicts on runs, and exported results."""
