"""Continues the particles of MC-CAVI on the exact joint density, to check its answer and improve on it."""
