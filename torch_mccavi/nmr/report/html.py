"""Write report.html: the page, with each fit's numbers and packed curves inside it."""

from collections.abc import Iterable
from pathlib import Path

from torch_mccavi.atomic import atomic_open
from torch_mccavi.nmr.report.info import ReportedSpectrum, ReportInfo
from torch_mccavi.nmr.report.packing import pack_curves
from torch_mccavi.nmr.report.parts import StudyParts, as_part, spectrum_part
from torch_mccavi.nmr.report.shell import page, part_element
from torch_mccavi.nmr.results import SpectrumFit

BUDGET_BYTES = 50_000_000
POSITION_BYTES = 9
"""What one multiplet of one spectrum adds to the page's list of positions."""


def write_report(
    path: str | Path, *, fits: Iterable[SpectrumFit | ReportedSpectrum], info: ReportInfo
) -> None:
    """Write one self-contained page, holding a single fit in memory at a time. It replaces `path`."""
    (head, tail), study = page(), StudyParts()
    others = {"decisions": as_part(info.decisions), "unknowns": as_part(info.unknowns)}
    allowance = (BUDGET_BYTES - 2 * len(head + tail) - len(others["unknowns"])) // max(info.spectra, 1)
    with atomic_open(Path(path)) as file:
        file.write(head)
        for index, each in enumerate(fits):
            spectrum = each if isinstance(each, ReportedSpectrum) else ReportedSpectrum(each)
            study.add(spectrum)
            summary = part_element(f"spectrum/{index}", spectrum_part(spectrum))
            wrapper = f'{summary}<script type="text/plain" class="curves">', "</script>\n"
            room = allowance - sum(map(len, wrapper)) - POSITION_BYTES * len(spectrum.fit.multiplets)
            file.write(pack_curves(spectrum.fit, room).join(wrapper))
        file.writelines(part_element(*each) for each in (study.finish(info) | others).items())
        file.write(tail)
