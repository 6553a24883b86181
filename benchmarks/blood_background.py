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
WELL_SHIMMED = ("donor1_010", "donor1_170", "donor2_103", "donor2_220")
CPMG_PLASMAS = ("real/plasma/unscored", "real/edta/spectra/intact_cpmg.csv")
TALL, UNDER_PEAKS_POINTS = 4.0, 10
SHARP_POINTS, SMOOTH_POINTS, BROAD_POINTS = 13, 2.5, 80


def fitted(spectrum: nmr.Spectrum, kinds: tuple, **options: object) -> nmr.Run:
    with patch.object(background, "learned", lambda: kinds):
        return nmr.fit(spectrum, panel="serum", jobs=1, progress=False, **options)


def background_of(spectrum: nmr.Spectrum, run: nmr.Run) -> np.ndarray:
    fit, ppm = run.fits[spectrum.name], spectrum.ppm + run.samples.offset_ppm[0]
    peaks = np.zeros(ppm.size)
    peaks[np.searchsorted(ppm, fit.ppm - 1e-7)] = fit.metabolite_fit
    values = background.on_grid(replace(spectrum, ppm=ppm, intensity=spectrum.intensity - peaks))
    values = np.interp(background.PPM, background.PPM[np.isfinite(values)], values[np.isfinite(values)])
    values = gaussian_filter1d(median_filter(values, SHARP_POINTS), SMOOTH_POINTS)
    # Under tall peaks the detail is the error of their templates, and not background.
    peaks = gaussian_filter1d(np.interp(background.PPM, ppm, peaks), UNDER_PEAKS_POINTS).clip(0)
    usual = TALL * np.median(np.abs(values - gaussian_filter1d(values, BROAD_POINTS)))
    values += (gaussian_filter1d(values, UNDER_PEAKS_POINTS) - values) * peaks**2 / (peaks**2 + usual**2)
    values -= gaussian_filter1d(values, BROAD_POINTS)
    return values / np.median(np.abs(values))


def curves_of(backgrounds: list[np.ndarray]) -> np.ndarray:
    """The mean, the main components, and how the mean changes if the axis is a point off."""
    mean = np.mean(backgrounds, axis=0)
    _, sizes, components = np.linalg.svd(backgrounds - mean, full_matrices=False)
    components *= sizes[:, None] / np.sqrt(len(backgrounds) - 1)
    return np.array([mean, *components[: min(COMPONENTS, len(backgrounds) - 1)], np.gradient(mean)])


def judge(shared: Path, runs: list[nmr.Run], label: str) -> None:
    from scoreboard import against_presence, against_truth

    rows = pd.concat([each.concentrations for each in runs])
    rows["trusted"] = rows.detected & (rows["flags"] == "")
    truth, present = (pd.read_csv(shared / f"real/blood/{name}.csv") for name in ("truth", "present"))
    own = rows[rows.trusted & ~rows.metabolite.isin(truth.metabolite)]
    figures = against_truth("blood", rows, truth, False) | against_presence(rows, present, False)
    figures |= {"trusted": len(own) / len(runs), "sd": (own.sd / own["mean"]).median()}
    print(f"{label}:", "  ".join(f"{key} {value:.3g}" for key, value in figures.items()), flush=True)


def flicker(shared: Path, runs: list[nmr.Run], label: str) -> None:
    from scoreboard import repeatability

    rows = pd.concat([each.concentrations for each in runs])
    figures = repeatability(rows, pd.read_csv(shared / "real/serum-fids/samples.csv"))
    print(f"{label}:", "  ".join(f"{key} {value:.3g}" for key, value in figures.items()), flush=True)


def noesy(shared: Path, write: bool) -> np.ndarray:
    plasmas = [each.load() for each in nmr.open_spectra(shared / "real/blood/spectra")]
    library = shared / "real/blood/added.csv"
    runs = [fitted(each, (), library=library) for each in plasmas]
    backgrounds = [background_of(*each) for each in zip(plasmas, runs, strict=True)]
    if not write:
        judge(shared, runs, "NOESY, no background")
        others = [curves_of(backgrounds[:index] + backgrounds[index + 1 :]) for index in range(len(plasmas))]
        runs = [fitted(each, (own,), library=library) for each, own in zip(plasmas, others, strict=True)]
        judge(shared, runs, "NOESY, learned from the other five")
    return curves_of(backgrounds)


def cpmg(shared: Path, write: bool) -> np.ndarray:
    sera = [each.load() for each in nmr.open_spectra(shared / "real/serum-fids/spectra")]
    teachers = [each for each in sera if each.name in WELL_SHIMMED]
    teachers += [each.load() for each in nmr.open_spectra([shared / name for name in CPMG_PLASMAS], mhz=700)]
    backgrounds = {each.name: background_of(each, fitted(each, ())) for each in teachers}
    if not write:
        runs = []
        for each in sera:
            donor = each.name.partition("_")[0]
            others = [own for name, own in backgrounds.items() if not name.startswith(donor)]
            runs.append(fitted(each, (curves_of(others),)))
        flicker(shared, runs, "CPMG, learned without the donor")
    return curves_of(list(backgrounds.values()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="replace the package's curves")
    write = parser.parse_args().write
    shared = Path(os.environ.get("MCCAVI_DATA", "")).resolve().parent
    if not os.environ.get("MCCAVI_DATA") or not (shared / "scoreboard.py").exists():
        print("Skipped: it needs the real spectra beside MCCAVI_DATA.")
        return
    sys.path.insert(0, str(shared))
    warnings.simplefilter("ignore", nmr.InputWarning)
    curves = {kind.__name__: kind(shared, write).astype(np.float16) for kind in (noesy, cpmg)}
    if write:
        stored = {"format_version": np.array(background.FORMAT_VERSION), **curves}
        safetensors.numpy.save_file(stored, Path(background.__file__).with_suffix(".safetensors"))


if __name__ == "__main__":
    main()
