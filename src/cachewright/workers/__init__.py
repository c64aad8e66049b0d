"""Runs shards of work on threads or on Dask."""
