"""Automatic phasing against the phase that each lab chose, and its cost. Needs MCCAVI_DATA."""

import os
import time
from pathlib import Path

import numpy as np

from torch_mccavi.nmr.io import FidSettings, open_spectra

PLACES_PPM = (1, 4, 8)
RAW = {"remove_water": False, "correct_baseline": False}
LAG = 20
"""Differences over this many points leave out the baseline."""


def degrees_from_lab(folder: Path, lab_folder: Path) -> np.ndarray:
    """Regress the lab's spectrum on our absorption and dispersion, each with a slope."""
    ours, record = open_spectra(folder, fid_settings=FidSettings(**RAW))[0].load_with_processing()
    turned = FidSettings(phase=(record.zero_order + 90, record.first_order), **RAW)
    dispersion = open_spectra(folder, fid_settings=turned)[0].load().intensity[1:]
    lab = open_spectra(lab_folder)[0].load().intensity
    step = lab.size // ours.ppm.size
    ppm, absorption, lab = ours.ppm[1:], ours.intensity[1:], lab[step - 1 : -1 : step]
    columns = np.column_stack([lab, absorption, dispersion, dispersion * ppm])
    rows = (columns - np.roll(columns, LAG, axis=0))[(np.abs(ppm - 4.75) > 0.3) & (ppm < 10)]
    scale, turn, tilt = np.linalg.lstsq(rows[:, 1:], rows[:, 0])[0]
    return np.degrees(np.arctan((turn + tilt * np.array(PLACES_PPM)) / scale))


def main() -> None:
    real = Path(os.environ["MCCAVI_DATA"]).parent / "real"
    folders = sorted((real / "fid-pairs/spectra").iterdir())
    errors = np.abs([degrees_from_lab(each, real / "fid-pairs/processed" / each.name) for each in folders])
    print(f"{len(folders)} urines, degrees from the lab's phase at {PLACES_PPM} ppm:")
    print(
        f"  root mean square {np.sqrt((errors**2).mean(axis=0)).round(1)}, most {errors.max(axis=0).round(1)}"
    )
    sources = open_spectra([real / "fid-pairs/spectra", real / "serum-fids/spectra"])
    began = time.process_time()
    doubtful = sum(source.load_with_processing()[1].doubtful for source in sources)
    seconds = (time.process_time() - began) / len(sources)
    print(f"{len(sources)} urines and sera: {doubtful} doubtful, {seconds:.2f} CPU s each")


if __name__ == "__main__":
    main()
