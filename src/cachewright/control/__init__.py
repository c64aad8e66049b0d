"""The live system: a controller, an agent beside each nginx, and a lab that runs them all on loopback."""
