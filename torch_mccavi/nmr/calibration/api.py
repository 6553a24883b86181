"""`calibrate`: from spectra of known amounts to response factors."""

import math
import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import astuple, fields, replace
from pathlib import Path
from typing import Any

from torch_mccavi.atomic import write_bytes, write_text
from torch_mccavi.errors import InputError
from torch_mccavi.nmr.calibration.amounts import Amount, read_amounts
from torch_mccavi.nmr.calibration.curves import Curve, Point, fit_curve
from torch_mccavi.nmr.calibration.factors import Calibration, Factor, Method
from torch_mccavi.nmr.io import InputWarning, SpectraLike, SpectrumSource, open_spectra
from torch_mccavi.nmr.io.files.text import StrPath
from torch_mccavi.nmr.job.api import fit
from torch_mccavi.nmr.job.output.escaping import line
from torch_mccavi.nmr.job.output.run import Run
from torch_mccavi.nmr.library import same_metabolite, select_metabolites
from torch_mccavi.nmr.study.matching import some_of
from torch_mccavi.nmr.study.pooling import recorded_settings, sensitivity
from torch_mccavi.nmr.study.reference import Reference

FILES = ("calibration.json", "calibration.csv", "calibration.png")


def calibrate(
    source: SpectraLike, amounts: StrPath, *, out: StrPath, spiked: bool = False, **options: Any
) -> Calibration:
    """Fit spectra of standards or spiked samples, and write each compound's response factor.

    Args:
        source: The spectra, as for `fit`.
        amounts: A table of the mM of each compound in each tube.
        out: The folder for the run, and for calibration.json, calibration.csv and calibration.png.
        spiked: The amounts were added to one sample, which may hold some already.
        **options: Keywords of `fit`.

    Returns:
        What calibration.json holds: the `factors`, with the `reference` and `method` that they apply to.

    Raises:
        InputError: If an input cannot be used, the spectra were not recorded alike, or no compound could
            be calibrated.
    """
    folder = Path(out).expanduser()
    existing = [folder / name for name in FILES if (folder / name).exists()]
    if existing and not (options.get("overwrite") or options.get("resume")):
        raise InputError(f"{existing[0]} exists. Use --overwrite, or another folder.")
    if Path(amounts).expanduser().resolve() in [(folder / name).resolve() for name in FILES]:
        raise InputError(f"--amounts: {amounts} would be replaced by the result. Rename it.")
    with warnings.catch_warnings(action="ignore", category=InputWarning):  # the fit gives them
        sources = open_spectra(source, mhz=options.get("mhz"), from_fid=bool(options.get("from_fid")))
    table = _with_one_spelling(read_amounts(amounts, sources, spiked=spiked), options.get("library"))
    others = options.pop("metabolites", None)
    others = [m.name for m in select_metabolites(others, library=options.get("library"))] if others else []
    names = list(dict.fromkeys(each.metabolite for each in table))
    names += [each for each in others if not any(same_metabolite(each, name) for name in names)]
    run = fit(source, out=folder, metabolites=names, **options)

    used = [each for each in sources if each.name in run.fits and any(a.spectrum == each.name for a in table)]
    if not used:
        raise InputError(f"{amounts}: none of its spectra was fitted")
    reference = run._manifest.settings.reference
    settings = () if reference else recorded_settings([each.acquisition for each in used])
    scales = {each.name: sensitivity(each.acquisition, settings) or math.nan for each in used}
    curves = _curves(run, [each for each in table if each.spectrum in scales], reference, scales)
    if not curves:
        raise InputError(f"no compound could be calibrated. {folder / 'report.html'} shows the fits.")
    calibration = Calibration(
        reference=reference.name if reference else None,
        per_sensitivity=settings,
        method=_shared_method(used),
        factors=tuple(each.factor for each in curves),
    )
    _write(folder, calibration, curves)
    return calibration


def _with_one_spelling(table: Sequence[Amount], library: StrPath | None) -> list[Amount]:
    names: dict[str, str] = {}
    amounts: dict[tuple[str, str], Amount] = {}
    for each in table:
        if each.metabolite not in names:
            try:
                name = select_metabolites([each.metabolite], library=library)[0].name
            except InputError as error:
                raise InputError(f"{each.place}: {error}") from None
            names[each.metabolite] = next((n for n in names.values() if same_metabolite(n, name)), name)
        own = replace(each, metabolite=names[each.metabolite])
        if amounts.setdefault((own.spectrum, own.metabolite), own).millimolar != own.millimolar:
            raise InputError(f"{each.place}: {own.metabolite} has another amount in {own.spectrum} already")
    return list(amounts.values())


def _shared_method(sources: Sequence[SpectrumSource]) -> Method:
    first = Method.of(sources[0].acquisition)
    for each in sources:
        if differences := list(first.differences(Method.of(each.acquisition))):
            raise InputError(
                f"{each.name} was not recorded like {sources[0].name}: {'; '.join(differences)}. "
                "A calibration holds for one method, so choose its spectra with --pulse-program or --spectra."
            )
    return first


def _curves(
    run: Run, table: Sequence[Amount], reference: Reference | None, scales: dict[str, float]
) -> list[Curve]:
    rows, suffix = run.concentrations.set_index(["spectrum", "metabolite"]), "_mM" if reference else ""
    points: dict[str, list[Point]] = defaultdict(list)
    remarks: dict[str, list[str]] = defaultdict(list)
    for each in table:
        if reference and each.metabolite == reference.name:
            continue
        row, scale = rows.loc[each.spectrum, each.metabolite], scales[each.spectrum]
        mean, sd = row[f"mean{suffix}"] / scale, row[f"sd{suffix}"] / scale
        own, name = points[each.metabolite], f"{each.metabolite} in {each.spectrum}"
        if (
            not math.isfinite(mean)
            or (each.millimolar and not row["detected"])
            or "rejected" in row["review"]
        ):
            remarks["Left out, since it or the reference is not detected, or was rejected"].append(name)
            continue
        if each.millimolar and (row["flags"] or row[f"flags{suffix}"]):
            remarks["Used, though flagged"].append(name)
        if row["detected"] and not (each.millimolar or each.matrix):
            remarks["Detected where none was put in. If the sample holds some, add --spiked"].append(name)
        own.append(
            Point(each.millimolar, mean, sd, each.matrix, row["sd"] * mean / row["mean"] if mean else None)
        )
    curves = []
    for name, own in points.items():
        if (curve := fit_curve(name, own)) is None:
            remarks["No factor, since the amounts give no clear slope"].append(name)
            continue
        curves.append(curve)
        if curve.factor.linear is False:
            remarks["Not linear. If the sample held some before, add --spiked"].append(name)
    for remark, names in remarks.items():
        warnings.warn(f"{remark}: {some_of(names)}.", InputWarning, stacklevel=3)
    return curves


def _write(folder: Path, calibration: Calibration, curves: Sequence[Curve]) -> None:
    from torch_mccavi.nmr.calibration.plot import curves_png  # slow to import

    rows = [[math.nan if cell is None else cell for cell in astuple(each)] for each in calibration.factors]
    measured = f"mM against {calibration.reference}" if calibration.reference else "Area per proton"
    write_bytes(folder / FILES[2], curves_png(curves, measured))
    write_text(folder / FILES[1], line(each.name for each in fields(Factor)) + "".join(map(line, rows)))
    write_text(folder / FILES[0], calibration.to_json())
