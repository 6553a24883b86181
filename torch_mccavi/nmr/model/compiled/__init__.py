"""Numba versions of the hottest loops, for one spectrum on a CPU. Tests hold them to the torch versions."""
