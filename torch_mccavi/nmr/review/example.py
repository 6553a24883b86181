"""A small simulated study, with something to find on each page."""

from pathlib import Path

import numpy as np

from torch_mccavi.atomic import atomic_open, write_text, writing
from torch_mccavi.nmr.library import for_spectrum, select_metabolites

MHZ = 600
# Each compound's usual mM, and by what factor the treatment changes it.
LEVELS = {
    **{"TSP": (0.5, 1), "Creatinine": (6, 1), "Citrate": (2, 0.4), "Glycine": (1.2, 1), "Alanine": (0.4, 2)},
    **{"Lactate": (0.3, 3), "Acetate": (0.2, 1), "Succinate": (0.15, 0.5), "Formate": (0.4, 1)},
    **{"Dimethylamine": (0.4, 1), "Valine": (0.1, 1.8), "Tyrosine": (0.15, 1), "Fumarate": (0, 1)},
    "Hippurate": (1.5, 2.5),
}
LISTED = [name for name in LEVELS if name != "Hippurate"]
_GROUPS = ["QC", *(["control", "treated"] * 2 + ["QC"]) * 3]
_HALF_WIDTH_PPM = 0.6 / MHZ


def write_example(folder: Path) -> None:
    """Acetate grows with the run order, formate has strayed in S07, and hippurate is not on the list."""
    rng, ppm = np.random.default_rng(0), np.arange(-0.3, 9, 0.0004)
    compounds = for_spectrum(select_metabolites(list(LEVELS)), mhz=MHZ, standard="TSP", ph=7)
    names = [f"S{number:02d}" for number in range(1, len(_GROUPS) + 1)]
    spectra = rng.normal(0, 0.3, (len(names), len(ppm)))
    for order, (name, group, spectrum) in enumerate(zip(names, _GROUPS, spectra, strict=True)):
        for compound, (level, effect) in zip(compounds, LEVELS.values(), strict=True):
            varies = group != "QC" and compound.name != "TSP"
            amount = level * effect ** {"control": 0, "QC": 0.5, "treated": 1}[group]
            amount *= rng.lognormal(0, 0.25 if varies else 0.02) * (
                1.04**order if compound.name == "Acetate" else 1
            )
            for each in compound.multiplets:
                shift = (
                    -0.06 if (name, compound.name) == ("S07", "Formate") else rng.normal(0, 0.0008 * varies)
                )
                lines = each.position + shift + np.array(each.offsets_hz) / MHZ
                width = _HALF_WIDTH_PPM + each.extra_width_hz / 2 / MHZ
                spectrum += amount * width / np.pi / ((ppm[:, None] - lines) ** 2 + width**2) @ each.areas
    with writing(folder):
        folder.mkdir()
    with atomic_open(folder / "spectra.csv") as file:
        np.savetxt(file, np.c_[ppm, spectra.T], "%.6g", ",", header=",".join(["ppm", *names]), comments="")
    rows = (
        f"{name},{group},{order + 1},{'AB'[order >= len(names) / 2]}\n"
        for order, (name, group) in enumerate(zip(names, _GROUPS, strict=True))
    )
    write_text(folder / "samples.csv", "spectrum,group,run_order,batch\n" + "".join(rows))
