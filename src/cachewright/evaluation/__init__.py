"""The one evaluator: a placement's cost, hit ratios and loads."""
