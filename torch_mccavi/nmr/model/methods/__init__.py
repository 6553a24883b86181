"""Runs MC-CAVI, MCMC or NUTS from the search's start."""
