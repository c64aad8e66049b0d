"""What the controller and the agents say to each other. Servers, sites, tenants and pools go by name.

Either side may be of an earlier release, so a new field needs a default, and an unknown one is ignored.
"""
