"""`planner = "managers"`: the agents agree on the pins among themselves."""
