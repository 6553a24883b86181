"""The ¹³C satellites of dominant compounds, which are as tall as many a minor compound."""

from dataclasses import replace

import numpy as np

from torch_mccavi.nmr.data import Multiplet

SHARE = 0.0055
"""Half the natural abundance of ¹³C."""
COUPLING_HZ = ((0.0, 1.0, 2.6, 2.75, 4.5, 5.2), (119.0, 126.0, 129.0, 141.0, 145.0, 165.0))
"""The usual one-bond coupling by ppm: carbon on silicon, on carbon, on nitrogen or oxygen, and sp²."""
ISOTOPE_SHIFT_PPM, LEEWAY_HZ = -0.002, 3.0


def satellites_of(multiplet: Multiplet, mhz: float) -> list[Multiplet]:
    """They do not quantify, so they may be missing, as after ¹³C decoupling or on a nitrogen."""
    apart = float(np.interp(multiplet.position, *COUPLING_HZ)) / 2 / mhz
    return [
        replace(
            multiplet,
            position=multiplet.position + ISOTOPE_SHIFT_PPM + side * apart,
            areas=tuple(SHARE * area for area in multiplet.areas),
            max_shift=multiplet.max_shift + LEEWAY_HZ / mhz,
            couplings_hz=(),
            quantifies=False,
            slopes=(),
            variants=(),
        )
        for side in (-1, 1)
    ]
