"""Past requests → the traffic to expect."""
