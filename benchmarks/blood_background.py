"""Learn the protein and lipid background of blood, or judge it on plasmas that it was not learned from.

The spectra and `scoreboard.py` lie beside the folder MCCAVI_DATA. A background is what the fit of a spectrum
leaves, without its sharp lines and its broadest humps.
"""

import argparse
import os
import sys
import warnings
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import safetensors.numpy
from scipy.ndimage import gaussian_filter1d, median_filter

from torch_mccavi import nmr
from torch_mccavi.nmr.processing import background

COMPONENTS = 4
SHARP_POINTS, SMOOTH_POINTS, BROAD_POINTS = 13, 2.5, 80


def fitted(spectrum: nmr.Spectrum, kinds: tuple, **options: object) -> nmr.Run:
    with patch.object(background, "learned", lambda: kinds):
        return nmr.fit(spectrum, panel="serum", jobs=1, progress=False, **options)


def background_of(spectrum: nmr.Spectrum, run: nmr.Run) -> np.ndarray:
    fit, ppm = run.fits[spectrum.name], spectrum.ppm + run.samples.offset_ppm[0]
    left = spectrum.intensity.copy()
    left[np.searchsorted(ppm, fit.ppm - 1e-7)] -= fit.metabolite_fit
    values = background.on_grid(replace(spectrum, ppm=ppm, intensity=left))
    values = np.interp(background.PPM, background.PPM[np.isfinite(values)], values[np.isfinite(values)])
    values = gaussian_filter1d(median_filter(values, SHARP_POINTS), SMOOTH_POINTS)
    values -= gaussian_filter1d(values, BROAD_POINTS)
    return values / np.median(np.abs(values))


def curves_of(backgrounds: list[np.ndarray]) -> np.ndarray:
    """The mean, the main components, and how the mean changes if the axis is a point off."""
    mean = np.mean(backgrounds, axis=0)
    _, sizes, components = np.linalg.svd(backgrounds - mean, full_matrices=False)
    components *= sizes[:, None] / np.sqrt(len(backgrounds) - 1)
    return np.array([mean, *components[: min(COMPONENTS, len(backgrounds) - 1)], np.gradient(mean)])


def judge(shared: Path, runs: list[nmr.Run], label: str) -> None:
    sys.path.insert(0, str(shared))
    from scoreboard import against_presence, against_truth

    rows = pd.concat([each.concentrations for each in runs])
    rows["trusted"] = rows.detected & (rows["flags"] == "")
    truth, present = (pd.read_csv(shared / f"real/blood/{name}.csv") for name in ("truth", "present"))
    own = rows[rows.trusted & ~rows.metabolite.isin(truth.metabolite)]
    figures = against_truth("blood", rows, truth, False) | against_presence(rows, present, False)
    figures |= {"trusted": len(own) / len(runs), "sd": (own.sd / own["mean"]).median()}
    print(f"{label}:", "  ".join(f"{key} {value:.3g}" for key, value in figures.items()), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="replace the package's curves")
    args = parser.parse_args()
    shared = Path(os.environ.get("MCCAVI_DATA", "")).resolve().parent
    if not os.environ.get("MCCAVI_DATA") or not (shared / "scoreboard.py").exists():
        print("Skipped: it needs the real spectra beside MCCAVI_DATA.")
        return
    warnings.simplefilter("ignore", nmr.InputWarning)
    plasmas = [each.load() for each in nmr.open_spectra(shared / "real/blood/spectra")]
    library = shared / "real/blood/added.csv"
    runs = [fitted(each, (), library=library) for each in plasmas]
    judge(shared, runs, "No background")
    backgrounds = [background_of(*each) for each in zip(plasmas, runs, strict=True)]
    if args.write:
        stored = {
            "format_version": np.array(background.FORMAT_VERSION),
            "noesy": curves_of(backgrounds).astype(np.float16),
        }
        safetensors.numpy.save_file(stored, Path(background.__file__).with_suffix(".safetensors"))
        return
    others = [curves_of(backgrounds[:index] + backgrounds[index + 1 :]) for index in range(len(plasmas))]
    runs = [fitted(each, (curves,), library=library) for each, curves in zip(plasmas, others, strict=True)]
    judge(shared, runs, "Learned from the other five")


if __name__ == "__main__":
    main()
