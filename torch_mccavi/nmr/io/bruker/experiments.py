"""Find the experiments in a tree of Bruker folders, and choose what to read of each."""

import warnings
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from torch_mccavi.nmr.io.acquisition import Acquisition, named_delays, positive, scan_count
from torch_mccavi.nmr.io.bruker.binary import FidReader, SpectrumReader
from torch_mccavi.nmr.io.bruker.parameters import parameters_if_readable, read_eretic, read_title
from torch_mccavi.nmr.io.files.listing import InputFile, natural_order
from torch_mccavi.nmr.io.files.parameters import Parameters
from torch_mccavi.nmr.io.files.text import InputWarning
from torch_mccavi.nmr.io.source import FromFid, Located, Request, SpectrumSource, Unreadable

QUANTIFICATION_FILE = "quantfactorsample.xml"
_ACQUIRED = {"acqus", "acqu2s", "fid", "ser"}
_PROCESSED = {"procs", "1r", "2rr", "3rrr"}
_DESCRIPTIVE = {"title", QUANTIFICATION_FILE}
_MULTIDIMENSIONAL = {"acqu2s", "ser", "2rr", "3rrr"}
_CALIBRATIONS = (98888, 99999)
"""The experiment numbers under which Bruker's automation finds the pulse length and the water frequency."""


@dataclass
class Experiment:
    folder: tuple[str, ...]
    where: str
    acquired: dict[str, InputFile] = field(default_factory=dict)
    processed: dict[str, dict[str, InputFile]] = field(default_factory=dict)
    """The files of each processing number."""

    @property
    def number(self) -> int | None:
        return int(self.folder[-1]) if self.folder[-1].isdecimal() and len(self.folder) > 2 else None

    @property
    def sample(self) -> tuple[str, ...]:
        """The sample's folder: the one above, if this one is an experiment number."""
        return self.folder if self.number is None else self.folder[:-1]

    def holding(self, name: str) -> list[dict[str, InputFile]]:
        """The files of the processing numbers that have a file `name`, lowest first."""
        numbers = sorted(self.processed, key=lambda number: natural_order((number,)))
        return [self.processed[number] for number in numbers if name in self.processed[number]]

    def first(self, name: str) -> InputFile | None:
        """The file beside the spectrum that is read, or else that of the lowest processing number."""
        return next((files.get(name) for files in self.holding("1r") or self.holding(name)), None)


def is_bruker_file(name: str) -> bool:
    return name.lower() in _ACQUIRED | _PROCESSED | {"1i"}


def find_experiments(files: Iterable[InputFile]) -> list[Experiment]:
    found: dict[tuple[str, ...], Experiment] = {}
    known = _ACQUIRED | _PROCESSED | _DESCRIPTIVE
    for file in sorted((each for each in files if each.name in known), key=lambda f: f.name in _DESCRIPTIVE):
        depth = 3 if len(file.parts) > 3 and file.parts[-3].lower() == "pdata" else 1
        folder = file.parts[:-depth]
        if folder not in found:
            if file.name in _DESCRIPTIVE:
                continue
            where = str(Path(*Path(str(file).replace("\\", "/")).parts[:-depth]))
            found[folder] = Experiment(folder, where)
        if file.name in _ACQUIRED or file.name == QUANTIFICATION_FILE:
            found[folder].acquired[file.name] = file
        else:
            found[folder].processed.setdefault(file.parts[-2], {})[file.name] = file
    _take_back_fids(found)
    return [found[folder] for folder in sorted(found, key=natural_order)]


def _take_back_fids(found: dict[tuple[str, ...], Experiment]) -> None:
    """A fid that was moved or copied up, out of its numbered folder, is no experiment of its own."""
    numbered = defaultdict(list)
    for each in found.values():
        if each.number is not None and each.sample in found and not found[each.sample].processed:
            numbered[each.sample].append(each)
    for folder, below in numbered.items():
        stray = found[folder]
        acqus = parameters_if_readable(stray.acquired.get("acqus")).values
        homes = []
        for each in below:
            own = parameters_if_readable(each.acquired.get("acqus"))
            if not _why_unsuitable(each, own, own) and (not acqus or own.values in ({}, acqus)):
                homes.append(each)
        if not homes:
            continue
        del found[folder]
        homes = [each for each in homes if "fid" not in each.acquired]
        if len(homes) == 1:
            homes[0].acquired = stray.acquired | homes[0].acquired
        elif homes and "fid" in stray.acquired:
            numbers = " or ".join(each.folder[-1] for each in homes)
            _warn(f"{stray.acquired['fid']} is not read: it could belong in {numbers}. Move it back.")


def open_experiments(experiments: list[Experiment], request: Request) -> list[Located]:
    """A source for each experiment, with the folder that it is named after."""
    unsuitable, sources = {}, {}
    for each in experiments:
        acqus, procs = map(parameters_if_readable, (each.acquired.get("acqus"), each.first("procs")))
        reason = unsuitable[each.folder] = _why_unsuitable(each, acqus, procs)
        read = (
            Unreadable(f"{each.where}: {reason}; a 1D 1H spectrum is needed")
            if reason
            else _reader(each, request)
        )
        sources[each.folder] = read, _acquisition(each, acqus, procs, isinstance(read, SpectrumReader))
    with_proton = {each.sample for each in experiments if not unsuitable[each.folder]}
    # A sample's 2D and 13C experiments are no fault as long as it has a 1H spectrum too.
    passed = [each for each in experiments if unsuitable[each.folder] and each.sample in with_proton]
    if passed:
        _warn(
            f"Passed over {len(passed)} experiment(s) that are not 1D 1H spectra, such as "
            f"{passed[0].where}, which {unsuitable[passed[0].folder]}."
        )
    kept = [each for each in experiments if not (unsuitable[each.folder] and each.sample in with_proton)]
    if not request.from_fid and (several := [each for each in kept if len(each.holding("1r")) > 1]):
        _warn(
            f"{len(several)} experiment(s), such as {several[0].where}, have several processed spectra: "
            "the one with the lowest number is read."
        )
    per_sample = Counter(each.sample for each in kept if each.number not in _CALIBRATIONS)
    located = []
    for each in kept:
        name = each.sample[-1]
        if per_sample[each.sample] > 1 and each.sample != each.folder:
            name = f"{name}_{each.folder[-1]}"
        source = SpectrumSource(name, name, each.where, *sources[each.folder], has_fid="fid" in each.acquired)
        located.append((each.sample, source))
    return located


def without_calibrations(located: list[Located]) -> list[Located]:
    """Pass over the calibration experiments, unless nothing else was asked for."""
    kept = [each for each in located if each[1].acquisition.experiment not in _CALIBRATIONS]
    if not 0 < len(kept) < len(located):
        return located
    first = next(source for _, source in located if source.acquisition.experiment in _CALIBRATIONS)
    _warn(
        f"Passed over {len(located) - len(kept)} of Bruker's calibration experiments (98888 and 99999), "
        f"such as {first.origin}."
    )
    return kept


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)


def _reader(experiment: Experiment, request: Request) -> SpectrumReader | FromFid | Unreadable:
    spectrum, procs = experiment.first("1r"), experiment.first("procs")
    fid, acqus = experiment.acquired.get("fid"), experiment.acquired.get("acqus")
    if spectrum and not (request.from_fid and fid):
        if procs is None:
            return Unreadable(f"{spectrum}: the file procs, which gives its axis, is missing beside it")
        return SpectrumReader(spectrum, procs, request.mhz)
    if fid is None:
        return Unreadable(f"{experiment.where}: the processed spectrum, pdata/1/1r, is missing, as is fid")
    if acqus is None:
        return Unreadable(f"{fid}: the file that describes it, acqus or procpar, is missing beside it")
    return FromFid(FidReader(fid, acqus, procs), str(fid), request.fid_settings)


def _acquisition(experiment: Experiment, acqus: Parameters, procs: Parameters, is_1r: bool) -> Acquisition:
    program, sweep_hz = acqus.text("PULPROG").lower(), positive(acqus.optional("SW_h"))
    points, echo, loops = (acqus.optional(name) or 0 for name in ("TD", "D[20]", "L[4]"))
    return Acquisition(
        path=experiment.where,
        experiment=experiment.number,
        title=read_title(experiment.first("title")),
        pulse_program=acqus.text("PULPROG"),
        scans=scan_count(acqus.optional("NS")),
        receiver_gain=positive(acqus.optional("RG")),
        mhz=positive(procs.optional("SF") or acqus.optional("BF1")),
        eretic=read_eretic(experiment.acquired.get(QUANTIFICATION_FILE)) if is_1r else None,
        time=positive(acqus.optional("DATE")),
        pulse_us=positive(acqus.optional("P[1]")),
        pulse_watts=positive(acqus.optional("PLW[1]")),
        sweep_hz=sweep_hz,
        delays=named_delays(
            acqus.optional("D[1]"),
            sweep_hz and points / 2 / sweep_hz,
            acqus.optional("D[8]") if "noesy" in program else None,
            2 * echo * loops if "cpmg" in program else None,
        ),
    )


def _why_unsuitable(experiment: Experiment, acqus: Parameters, procs: Parameters) -> str | None:
    """What the experiment is, if it is known not to be a 1D 1H one."""
    names = set(experiment.acquired).union(*experiment.processed.values())
    mode = procs.text("PARMODE") or acqus.text("PARMODE")
    if names & _MULTIDIMENSIONAL or mode in ("1", "2"):
        return f"is a {3 if '3rrr' in names or mode == '2' else 2}D experiment"
    for nucleus in (acqus.text("NUC1"), procs.text("AXNUC")):
        if nucleus.lower() not in ("", "off"):
            return None if nucleus.upper() == "1H" else f"is a {nucleus} spectrum"
    return None
