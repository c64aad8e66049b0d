"""Paths and request mapping: the one place where routes are decided."""
