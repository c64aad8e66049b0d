"""Purges: what they name, how many a tenant may send, and which each server still has to do."""
