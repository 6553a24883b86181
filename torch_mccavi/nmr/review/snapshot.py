"""A stored run as the page's parts and curves."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.io.files.text import reading
from torch_mccavi.nmr.job.output.manifest import Manifest
from torch_mccavi.nmr.job.output.records import Record, decode
from torch_mccavi.nmr.job.output.reporting import report_info, reported, reported_spectra
from torch_mccavi.nmr.job.output.store import FolderStore
from torch_mccavi.nmr.job.output.study import Study
from torch_mccavi.nmr.job.output.unknowns import unknowns_of
from torch_mccavi.nmr.report.packing import pack_curves
from torch_mccavi.nmr.report.parts import StudyParts, as_part, spectrum_part
from torch_mccavi.nmr.results import SpectrumFit, without_curves

_NONE = np.empty(0)


class _Numbers(FolderStore):
    """Records without their curves, which are kept in memory from one state of the run to the next."""

    def __init__(self, folder: Path, manifest: Manifest, kept: dict[tuple[str, str | None], Record]) -> None:
        super().__init__(folder, manifest)
        self._kept = kept
        self.pause: Callable[[], None] = lambda: None

    def load(self, index: int) -> Record:
        self.pause()
        entry = self.manifest.spectra[index]
        if (key := (entry.name, entry.record)) not in self._kept:
            record = super().load(index)
            self._kept[key] = replace(record, fit=without_curves(record.fit), outside=None)
        return self._kept[key]


class Snapshot:
    """One state of the run, which never changes. `before` is the last one, for what can be reused."""

    def __init__(self, folder: Path, manifest: Manifest, before: "Snapshot | None" = None) -> None:
        self.folder, self.manifest = folder, manifest
        self._kept: dict[tuple[str, str | None], Record] = before._kept if before else {}
        self._latest: list[Study] = before._latest if before else []
        """Holds the last study whose figures were all worked out."""
        self._whole = FolderStore(folder, manifest)
        self.numbers = _Numbers(folder, manifest, self._kept)
        self._fitted = {e.name: index for index, e in enumerate(manifest.spectra) if e.status == "fitted"}

    def index_of(self, spectrum: object) -> int:
        if not isinstance(spectrum, str) or spectrum not in self._fitted:
            raise InputError(f"this run has no fitted spectrum {spectrum!r:.80}")
        return self._fitted[spectrum]

    def spectrum_parts(self, names: Collection[str]) -> dict[str, str]:
        """Only these spectra's parts. Figures that depend on the others are not updated."""
        study, parts = Study(self.numbers), {}
        latest = self._latest[-1] if self._latest else None
        if latest and self.manifest.study.normalise == "pqn":
            study.profile = latest.profile
        for row, (name, index) in enumerate(self._fitted.items()):
            if name in names:
                each = study.convert(self.manifest.spectra[index], self.numbers.load(index))
                outlier = latest.overview.outliers[row] if latest else ()
                parts[f"spectrum/{row}"] = spectrum_part(reported(each, study.facts(each), outlier))
        return parts

    def all_parts(self, pause: Callable[[], None]) -> dict[str, str]:
        """`pause` is called before each spectrum."""
        numbers = _Numbers(self.folder, self.manifest, self._kept)
        numbers.pause = pause
        study, gathered, parts = Study(numbers), StudyParts(), {}
        for row, each in enumerate(reported_spectra(study)):
            gathered.add(each)
            parts[f"spectrum/{row}"] = spectrum_part(each)
        parts |= gathered.finish(report_info(study))
        self._latest[:] = [study]
        return parts

    def unknowns_part(self) -> str:
        return as_part(unknowns_of(Study(self._whole)).picture)

    def curves(self, spectrum: str, metabolite: str | None, reach: float) -> str:
        """Packed for the page: all of them, or those within `reach` ppm of a compound and its rival."""
        path = self._whole.record_path(self.index_of(spectrum))
        with reading(path):
            record = _read(path, path.stat().st_mtime_ns)
        fit = record.fit if metabolite is None else _excerpt(record, metabolite, reach)
        return pack_curves(fit, 2**31)


@lru_cache(maxsize=32)
def _read(path: Path, _changed: int) -> Record:
    """Cached, since the compounds' pages overlay mostly the same spectra."""
    return decode(path.read_bytes(), str(path))


def _excerpt(record: Record, metabolite: str, reach: float) -> SpectrumFit:
    """The right peak may lie where nothing was fitted, so such points are shown too, as unexplained."""
    fit = record.fit
    own = [each for each in fit.concentrations if each.metabolite == metabolite]
    multiplets = [m for m in fit.multiplets if any(m.metabolite in (metabolite, each.rival) for each in own)]
    centres = [*(each.rival_ppm for each in own), *(each.fitted_ppm for each in multiplets)]
    centres += [each.expected_ppm for each in multiplets]
    beyond, signal = record.outside or (_NONE, _NONE)
    inside, outside = _near(fit.ppm, centres, reach), _near(beyond, centres, reach)
    if not len(inside):
        raise InputError(f"{metabolite[:80]} has no multiplet in the regions of {fit.name}")
    order = np.argsort(np.r_[fit.ppm[inside], beyond[outside]], kind="stable")
    source = np.r_[inside, np.full(len(outside), -1)][order]
    parts = []
    for each in multiplets:
        places = source - each.first_point
        shown = np.flatnonzero((places >= 0) & (places < len(each.curve)))
        first = int(shown[0]) if len(shown) else 0
        curve = np.zeros(shown[-1] + 1 - first if len(shown) else 0)
        curve[shown - first] = each.curve[places[shown]]
        parts.append(replace(each, first_point=first, curve=curve))
    return replace(
        fit,
        multiplets=tuple(parts),
        ppm=np.r_[fit.ppm[inside], beyond[outside]][order],
        data=np.r_[fit.data[inside], signal[outside]][order],
        metabolite_fit=np.r_[fit.metabolite_fit[inside], np.zeros(len(outside))][order],
        wavelet_fit=np.r_[fit.wavelet_fit[inside], signal[outside]][order],
        concentration_trace=np.empty((1, 0)),
        noise_trace=fit.noise_trace[:1],
    )


def _near(ppm: np.ndarray, centres: Iterable[float], reach: float) -> np.ndarray:
    wanted = np.zeros(len(ppm), bool)
    for centre in filter(np.isfinite, centres):
        wanted[slice(*ppm.searchsorted((centre - reach, centre + reach)))] = True
    return np.flatnonzero(wanted)
