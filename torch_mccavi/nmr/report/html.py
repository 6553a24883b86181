"""Write report.html."""

from collections.abc import Iterable
from html import escape
from pathlib import Path

from torch_mccavi.nmr.report.info import ReportInfo
from torch_mccavi.nmr.results import SpectrumFit

__all__ = ["ReportInfo", "write_report"]


def write_report(path: str | Path, *, fits: Iterable[SpectrumFit], info: ReportInfo) -> None:
    """Write one self-contained page, holding a single fit in memory at a time."""
    with Path(path).open("w", encoding="utf-8") as file:
        file.write('<!doctype html><meta charset="utf-8">')
        for fit in fits:
            file.write(f"<h2>{escape(fit.name)}</h2>")
            file.writelines(f"<p>{escape(c.metabolite)}: {c.mean:.4g}" for c in fit.concentrations)
