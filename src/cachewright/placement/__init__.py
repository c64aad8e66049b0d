"""Placement methods: one file each, and one table of names."""
