"""Where the service points should go."""
