"""Synthetic demand and traces."""
