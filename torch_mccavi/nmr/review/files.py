"""The files below the folder that the server was given, and the new study that a form makes of them."""

import os
import re
from dataclasses import asdict, dataclass
from itertools import count, islice
from pathlib import Path
from typing import Any

from torch_mccavi.errors import InputError

_MOST_LISTED = 2_000
_SHEET = re.compile(r"(?i)(?:.*(?:sample|sheet|metadata|design).*\.(?:csv|tsv|xlsx)|a_.*\.txt)")


class ForbiddenError(InputError):
    """The path leads out of the folder."""


def is_run(folder: Path) -> bool:
    return os.path.isfile(folder / "run.json") and os.path.isdir(folder / "store")  # noqa: PTH112, PTH113


@dataclass(frozen=True)
class Form:
    """The start page's fields, which are options of `mccavi fit`. Paths count from the server's folder."""

    source: str = ""
    out: str = ""
    panel: str = ""
    metabolites: str = ""
    library: str = ""
    samples: str = ""
    reference: str = ""
    dilution: str = ""
    normalise: str = ""
    mhz: str = ""
    pulse_program: str = ""
    ph: str = ""
    calibration: str = ""
    cohort: bool = False


class Files:
    def __init__(self, root: Path) -> None:
        self.root = root.resolve()

    def find(self, name: str) -> Path:
        """Links are followed first, so none leads out."""
        try:
            # Resolving a Windows network path would already contact its server.
            path = Path(os.path.normpath(self.root / name))
            if path.is_relative_to(self.root) and (path := path.resolve()).is_relative_to(self.root):
                return path
        except (OSError, ValueError, RuntimeError):
            pass
        raise ForbiddenError(f"{name[:200]!r} is not below {self.root}, where `mccavi review` was started")

    def name_of(self, path: Path) -> str:
        return path.relative_to(self.root).as_posix()

    def _entries(self, folder: Path) -> list[Path]:
        try:
            found = islice((each for each in folder.iterdir() if each.name[0] != "."), _MOST_LISTED)
            return sorted(each for each in found if Path(os.path.realpath(each)).is_relative_to(self.root))
        except OSError:
            return []

    def listing(self, name: str) -> dict[str, Any]:
        if not os.path.isdir(folder := self.find(name)):  # noqa: PTH112 (never raises)
            raise InputError(f"there is no folder {name[:200]!r}")
        entries = [
            [each.name, "run" if is_run(each) else "folder" if os.path.isdir(each) else "file"]  # noqa: PTH112
            for each in self._entries(folder)
        ]
        return {"path": self.name_of(folder), "entries": entries, "cut": len(entries) == _MOST_LISTED}

    def runs(self) -> list[str]:
        """The stored runs one or two folders down, the latest first."""
        near = [each for top in self._entries(self.root)[:200] for each in (top, *self._entries(top)[:200])]
        found = sorted(filter(is_run, near), key=lambda each: -(each / "run.json").stat().st_mtime)
        return [self.name_of(each) for each in found]

    def unused(self, stem: str) -> str:
        names = (stem if number == 1 else f"{stem}-{number}" for number in count(1))
        return next(name for name in names if not os.path.lexists(self.root / name))

    def inspect(self, form: Form) -> dict[str, Any]:
        """What the chosen spectra are, and the fields that follow from that."""
        from torch_mccavi.nmr.io import is_batman_folder, open_spectra
        from torch_mccavi.nmr.job.planning.inputs import is_among

        source, options = self.arguments(form)
        beside = [each for folder in (source, source.parent) for each in self._entries(folder)]
        sheets = [each for each in beside if _SHEET.fullmatch(each.name) and each != source]
        sheet = self.name_of(sheets[0]) if len(sheets) == 1 else ""
        if is_batman_folder(source):
            return {"found": "A BATMAN folder, with its own list of compounds.", "panel": "", "cohort": False}
        try:
            mhz = float(options["mhz"]) if "mhz" in options else None
        except ValueError:
            raise InputError(f"the frequency must be a number, not {form.mhz[:20]!r}") from None
        spectra = [each for each in open_spectra(source, mhz=mhz) if not is_among(each, sheets)]
        fields = sorted({round(each.acquisition.mhz) for each in spectra if each.acquisition.mhz})
        programs = sorted({each.acquisition.pulse_program for each in spectra} - {"", None})
        found = f"{len(spectra):,} {'spectrum' if len(spectra) == 1 else 'spectra'}"
        found += f" at {' and '.join(map(str, fields))} MHz" if fields else ""
        found += f" ({', '.join(map(str, programs))})" if programs else ""
        # --cohort refuses too few spectra, and spectra from two fields.
        return {"found": f"{found}.", "samples": sheet, "cohort": len(spectra) >= 10 and len(fields) < 2}

    def arguments(self, form: Form) -> tuple[Path, dict[str, Any]]:
        """The source, and the options of `nmr.fit`."""
        from torch_mccavi.nmr.library import split_names

        given = {
            key: value.strip() if isinstance(value, str) else value for key, value in asdict(form).items()
        }
        options: dict[str, Any] = {key: value for key, value in given.items() if value}
        if "source" not in options:
            raise InputError("Choose the spectra first.")
        options["out"] = options.pop("out", None) or self.unused("results")
        for key in options.keys() & {"source", "out", "samples", "library", "calibration"}:
            options[key] = self.find(options[key])
        if "metabolites" in options:  # as a list, which is never taken for a file's name
            options["metabolites"] = split_names(options["metabolites"])
        for key in options.keys() & {"mhz", "ph"}:
            options[key] = options[key].replace(",", ".")
        return options.pop("source"), options
