"""From torch functions to C: tracing, lowering to loops or vectors, and building."""
