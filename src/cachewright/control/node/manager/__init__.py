"""The cache manager: a process beside nginx that keeps the index, and evicts by recency or as it cooperates."""
