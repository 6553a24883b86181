"""Small compounds and spectra for the library's tests."""

import numpy as np

from torch_mccavi.nmr.library.spin_file import parse_compounds


def compound(header=None, **spins):
    return parse_compounds({"format": 1, "Mine": {"spins": spins, **(header or {})}}, "test")[0]


def broadened(grid, hz, areas, width=1.2):
    """Lorentzian lines, in area per Hz."""
    return width / 2 / np.pi / ((grid[:, None] - np.asarray(hz)) ** 2 + width**2 / 4) @ np.asarray(areas)
