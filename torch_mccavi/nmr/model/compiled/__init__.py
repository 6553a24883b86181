"""The numba back end: the inner loops of one spectrum on a CPU."""
