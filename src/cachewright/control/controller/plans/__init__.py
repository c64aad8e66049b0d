"""Generations: what each cache is to pin, and what that saves."""
