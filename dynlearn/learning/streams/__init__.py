"""Learning while the system runs: it is never put back to its start."""
