"""Six spectra of known amounts. Acetate has strayed in S3, and isobutyrate is not on the list."""

import numpy as np

from torch_mccavi import nmr
from torch_mccavi.nmr.library import for_spectrum

NAMES = ["TSP", "Alanine", "Acetate", "Lactate", "Isobutyrate"]
AMOUNTS = np.c_[np.ones(6), np.random.default_rng(0).uniform(0.5, 3, (6, 4))]
STRAY_PPM = 1.86


def write_study(folder):
    rng, ppm = np.random.default_rng(1), np.arange(-0.3, 2.6, 0.0005)
    compounds = for_spectrum(nmr.select_metabolites(NAMES), mhz=600, standard="TSP", ph=7)
    folder.mkdir(parents=True)
    for number, amounts in enumerate(AMOUNTS, start=1):
        signal = rng.normal(0, 1, len(ppm))
        for compound, amount in zip(compounds, amounts, strict=True):
            for each in compound.multiplets:
                centre = STRAY_PPM if (number, compound.name) == (3, "Acetate") else each.position
                lines = centre + np.array(each.offsets_hz) / 600
                signal += amount * 0.001 / np.pi / ((ppm[:, None] - lines) ** 2 + 0.001**2) @ each.areas
        np.savetxt(
            folder / f"S{number}.csv", np.c_[ppm, signal], "%.6g", ",", header=f"ppm,S{number}", comments=""
        )
    return folder
