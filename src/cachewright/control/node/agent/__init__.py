"""The agent: it reports one cache's demand, and keeps it filled and routed as the controller orders."""
