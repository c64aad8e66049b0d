"""Signed messages between servers. Cooperation and agreement both send theirs this way."""
