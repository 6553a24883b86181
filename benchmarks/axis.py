"""The axis, pH and checks on real spectra, without fitting: false alarms, faults named, errors and time."""

import os
import sys
import time
import warnings
from pathlib import Path

import numpy as np

from torch_mccavi.nmr.io import InputWarning, open_spectra
from torch_mccavi.nmr.library import select_metabolites
from torch_mccavi.nmr.processing.survey import survey

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from nmr_mixtures import FAULTS, with_standard_broadened, with_standard_moved, without_standard

SOUND = {
    "urine": ("data/urine", "real/cohort/spectra", "real/replicates/spectra", "real/fid-pairs/processed"),
    "serum": ("data/serum", "real/plasma/spectra", "real/plasma/unscored"),
    "media": (
        *(
            f"real/{name}/spectra"
            for name in ("culture", "medium", "acidic", "amino-acids", "blends", "pure")
        ),
        *("real/pure/unscored", "data/mixture"),
    ),
}
TABLE_MHZ = {"real/blends/spectra": 600.0}


def load(shared: Path, folder: str) -> list:
    return [each.load() for each in open_spectra(shared / folder, mhz=TABLE_MHZ.get(folder))]


def sound_spectra(shared: Path) -> None:
    for panel, folders in SOUND.items():
        metabolites, seconds, alarms, with_ph = select_metabolites(panel=panel), [], [], 0
        for spectrum in (each for folder in folders for each in load(shared, folder)):
            began = time.process_time()
            found = survey(spectrum, metabolites)
            seconds.append(time.process_time() - began)
            alarms += [f"{spectrum.name}: {each.flag}" for each in found.problems]
            with_ph += bool(found.acidity and found.acidity.is_measured)
        print(f"{panel}: {len(seconds)} spectra, {with_ph} with a pH, median {np.median(seconds):.2f} CPU s")
        print(f"  false alarms: {', '.join(alarms) or 'none'}")


def spoilt_spectra(shared: Path) -> None:
    three = select_metabolites("Creatinine,Citrate,Alanine")
    urines = load(shared, "data/urine")
    spectra = urines + load(shared, "data/serum")
    for fault, spoil in FAULTS.items():
        named = sum([each.flag for each in survey(spoil(one), three).problems] == [fault] for one in spectra)
        print(f"{fault}: named in {named} of {len(spectra)}")
    shifts = np.array([survey(each, three).shift for each in urines])
    for name, spoil, error in (
        ("standard moved by 0.025 ppm", lambda each: with_standard_moved(each, 0.025), 0),
        ("standard 7 Hz broader", lambda each: with_standard_broadened(each, 7), 0),
        ("no standard, axis 0.06 ppm off", lambda each: without_standard(each, 0.06), 0.06),
    ):
        found = np.array([survey(spoil(each), three).shift for each in urines])
        print(f"{name}: the axis changes by at most {np.abs(found + error - shifts).max():.4f} ppm")


if __name__ == "__main__":
    if "MCCAVI_DATA" not in os.environ:
        print("Skipped: MCCAVI_DATA is not set.")
        sys.exit()
    warnings.simplefilter("ignore", InputWarning)
    for part in (sound_spectra, spoilt_spectra):
        part(Path(os.environ["MCCAVI_DATA"]).parent)
