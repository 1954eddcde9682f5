"""Supervisors, the local rule, the optimizer, and the gradient to compare with."""
