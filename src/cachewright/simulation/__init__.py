"""The request-by-request replay: the engine, the eviction policies and the strategies."""
