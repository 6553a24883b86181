"""`mccavi review`: the report's page, served from this machine, with a fit behind it."""
