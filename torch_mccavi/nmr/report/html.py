"""Write report.html: the page, with each fit's numbers and packed curves inside it."""

from collections.abc import Callable, Iterable
from pathlib import Path

from torch_mccavi.atomic import atomic_open
from torch_mccavi.nmr.report.info import ReportedSpectrum, ReportInfo
from torch_mccavi.nmr.report.packing import pack_curves
from torch_mccavi.nmr.report.parts import StudyParts, as_part, spectrum_part
from torch_mccavi.nmr.report.shell import page, part_element
from torch_mccavi.nmr.results import SpectrumFit, without_curves

BUDGET_BYTES = 50_000_000
POSITION_BYTES = 9
"""What one multiplet of one spectrum adds to the page's list of positions."""


def write_report(
    path: str | Path, *, fits: Iterable[SpectrumFit | ReportedSpectrum], info: ReportInfo
) -> None:
    """Write one self-contained page, holding a single fit in memory at a time. It replaces `path`."""
    spectra = (each if isinstance(each, ReportedSpectrum) else ReportedSpectrum(each) for each in fits)
    write_page(Path(path), lambda room: (render(each, k, room) for k, each in enumerate(spectra)), info)


def render(spectrum: ReportedSpectrum, number: int, allowance: int) -> tuple[str, ReportedSpectrum]:
    """A spectrum's text, in about `allowance` characters, and what the rest of the page needs of it."""
    summary = part_element(f"spectrum/{number}", spectrum_part(spectrum))
    wrapper = f'{summary}<script type="text/plain" class="curves">', "</script>\n"
    room = allowance - sum(map(len, wrapper)) - POSITION_BYTES * len(spectrum.fit.multiplets)
    brief = ReportedSpectrum(without_curves(spectrum.fit), processing=spectrum.processing)
    return pack_curves(spectrum.fit, room).join(wrapper), brief


def write_page(
    path: Path, rendered: Callable[[int], Iterable[tuple[str, ReportedSpectrum]]], info: ReportInfo
) -> None:
    """`rendered` is given the allowance, and gives the result of `render` for each spectrum."""
    (head, tail), study = page(), StudyParts()
    others = {"decisions": as_part(info.decisions), "unknowns": as_part(info.unknowns)}
    allowance = (BUDGET_BYTES - 2 * len(head + tail) - len(others["unknowns"])) // max(info.spectra, 1)
    with atomic_open(path) as file:
        file.write(head)
        for text, spectrum in rendered(allowance):
            study.add(spectrum)
            file.write(text)
        file.writelines(part_element(*each) for each in (study.finish(info) | others).items())
        file.write(tail)
