"""The results of a job, whether it has just run or was stored."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.io.files.text import InputWarning, StrPath
from torch_mccavi.nmr.job.output import tables
from torch_mccavi.nmr.job.output.manifest import read_manifest
from torch_mccavi.nmr.job.output.store import MANIFEST, FolderStore, Store
from torch_mccavi.nmr.job.output.study import Study
from torch_mccavi.nmr.job.output.unknowns import Unknowns, unknowns_of, unknowns_table
from torch_mccavi.nmr.job.planning.decisions import DECISIONS, REJECTED, read_decisions
from torch_mccavi.nmr.results import SpectrumFit
from torch_mccavi.nmr.settings import ModelSettings
from torch_mccavi.nmr.study.matching import some_of

if TYPE_CHECKING:
    from pandas import DataFrame


class _Fits(Mapping[str, SpectrumFit]):
    def __init__(self, store: Store) -> None:
        self._store = store
        entries = enumerate(store.manifest.spectra)
        self._indices = {entry.name: index for index, entry in entries if entry.status == "fitted"}

    def __getitem__(self, name: str) -> SpectrumFit:
        if name in self._indices:
            return self._store.load(self._indices[name]).fit
        spectra = self._store.manifest.spectra
        found = [index for index in self._indices.values() if name and spectra[index].sample.name == name]
        if len(found) > 1:
            raise KeyError(
                f"the sample {name} has several spectra: {some_of([spectra[k].name for k in found])}"
            )
        if not found:
            raise KeyError(name)
        return self._store.load(found[0]).fit

    def __iter__(self) -> Iterator[str]:
        return iter(self._indices)

    def __len__(self) -> int:
        return len(self._indices)

    def __repr__(self) -> str:
        return f"<fits of {list(self)}>"


class Run:
    """What `fit` and `load_run` return. A stored run reads its fits from the folder as they are needed.

    Attributes:
        folder: Where it is stored; None for a fit without `out`.
        notices: The notes that the run gave about its input.
        settings: The model's settings, with the device and back end that were used.
        seed: The run's seed.
    """

    def __init__(self, store: Store, study: Study | None = None) -> None:
        self._manifest, self._study = store.manifest, study or Study(store)
        self.fits: Mapping[str, SpectrumFit] = _Fits(store)
        """Each fitted spectrum by name, in the order of the input. Its sample's name finds it too."""
        self.folder: Path | None = store.folder if isinstance(store, FolderStore) else None
        self.failures: dict[str, str] = store.manifest.failures
        """Why each of the other spectra was not fitted."""
        self.notices: tuple[str, ...] = store.manifest.notices
        self.settings: ModelSettings = store.manifest.settings.model
        self.seed: int = store.manifest.seed
        self.complete: bool = store.manifest.complete
        """False for a stored run that was stopped, or is still going."""

    def __repr__(self) -> str:
        place = f" in {self.folder}" if self.folder else ""
        return f"<Run{place}: {len(self.fits)} of {len(self._manifest.spectra)} spectra fitted>"

    @cached_property
    def concentrations(self) -> "DataFrame":
        """A row for each spectrum and metabolite, as in concentrations.csv."""
        from pandas import DataFrame

        rows = [row for spectrum in self._study for row in tables.concentration_rows(self._study, spectrum)]
        return DataFrame(rows, columns=tables.concentration_columns(self._study))

    @cached_property
    def samples(self) -> "DataFrame":
        """A row for each spectrum, as in samples.csv."""
        from pandas import DataFrame

        return DataFrame(tables.sample_rows(self._study), columns=tables.sample_columns(self._study))

    @cached_property
    def compounds(self) -> "DataFrame":
        """A row for each metabolite, with its verdict, as in compounds.csv."""
        from pandas import DataFrame

        return DataFrame(tables.compound_rows(self._study), columns=tables.COMPOUND_COLUMNS)

    @cached_property
    def _unknowns(self) -> Unknowns:
        return unknowns_of(self._study)

    @cached_property
    def unknowns(self) -> "DataFrame":
        """A row for each recurring multiplet that no listed compound explains, as in unknowns.csv."""
        from pandas import DataFrame

        header, *rows = unknowns_table(self._study, self._unknowns.rows)
        return DataFrame(rows, columns=header)

    @cached_property
    def shifts(self) -> "DataFrame":
        """A row for each spectrum and multiplet, as in shifts.csv."""
        from pandas import DataFrame

        return DataFrame(
            [row for spectrum in self._study for row in tables.shift_rows(spectrum)],
            columns=tables.SHIFT_COLUMNS,
        )

    def wide(self, column: str = "mean") -> "DataFrame":
        """One column of `concentrations`, as spectra by metabolites.

        Args:
            column: Such as "mean", "mean_mM" or "detected".

        Returns:
            A pandas table. A value that the review has rejected is NaN.

        Raises:
            InputError: If the run has no such column.
        """
        choices = tables.concentration_columns(self._study)[2:]
        if column not in choices:
            raise InputError(
                f"there is no column {column!r}: choose from {', '.join(choices)}. "
                "The mM columns need a reference."
            )
        rows = self.concentrations
        if column.partition("_")[0] in ("mean", "sd", "lower", "upper"):
            rows = rows.assign(**{column: rows[column].mask([REJECTED in each for each in rows.review])})
        table = rows.pivot(index="spectrum", columns="metabolite", values=column)
        return table.reindex(
            index=list(self.fits), columns=[self._study.metabolites[k] for k in self._study.kept]
        )

    def write_report(self, path: StrPath) -> None:
        """Write the self-contained HTML report.

        Args:
            path: The file to write. One that exists is replaced.
        """
        from torch_mccavi.nmr.job.output.reporting import report_on

        report_on(self._study, self._unknowns, Path(path))


def load_run(folder: StrPath) -> Run:
    """Open a stored run, of this release or an earlier one.

    Args:
        folder: What `fit` or `mccavi fit` wrote.

    Returns:
        The run. An unfinished one has the spectra that are done so far.

    Raises:
        InputError: If the folder holds no run, or one of a later format.
    """
    path = Path(folder).expanduser()
    manifest = read_manifest(path / MANIFEST)
    if manifest is None:
        cause = f"there is no {MANIFEST} of ours in it" if path.is_dir() else "there is no such folder"
        raise InputError(f"{path} is not the output of `mccavi fit`: {cause}")
    store = FolderStore(path.absolute(), manifest)
    if not manifest.complete:
        store.find_saved()
        done = sum(entry.status == "fitted" for entry in manifest.spectra)
        manifest.notices += (
            f"This run is unfinished: {done:,} of {len(manifest.spectra):,} spectra are fitted.",
        )
    with suppress(InputError):  # a damaged file of decisions does not hide the results
        if manifest.in_force(read_decisions(path / DECISIONS, missing_ok=True)) != manifest.decisions:
            notice = f"These results lag behind {DECISIONS}. --resume or `mccavi review` updates them."
            manifest.notices += (notice,)
            warnings.warn(notice, InputWarning, stacklevel=2)
    return Run(store)
