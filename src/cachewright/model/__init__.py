"""Validated, immutable types over NumPy arrays. No I/O."""
