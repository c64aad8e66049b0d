"""The controller's routes, its status page and its metrics."""
