"""Figures, the report, attractors, and the short-time theory of alignment."""
