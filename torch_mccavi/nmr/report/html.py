"""Write report.html: the page's own files, with each fit's numbers and packed curves between them."""

import base64
import hashlib
import json
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

from torch_mccavi.atomic import atomic_open
from torch_mccavi.nmr.report.info import ReportedSpectrum, ReportInfo
from torch_mccavi.nmr.report.layout import largest_first, line_width
from torch_mccavi.nmr.report.methods import Tally, methods_paragraph
from torch_mccavi.nmr.report.packing import pack_curves, rounded
from torch_mccavi.nmr.report.strays import Positions
from torch_mccavi.nmr.results import FLAG_ADVICE, OUTSIDE_REGIONS, Concentration, SpectrumFit
from torch_mccavi.nmr.study.units import AREA, units_of

BUDGET_BYTES = 50_000_000
POSITION_BYTES = 9
"""What one multiplet of one spectrum adds to the page's list of positions."""
SCRIPTS = (
    *("dom", "data", "canvas", "spectrum-plot", "small-plots", "table"),
    *("overview", "study", "compounds", "overlay", "detail", "app"),
)


def _page_file(name: str) -> str:
    return (files(__package__) / "page" / name).read_text(encoding="utf-8")


def _json_element(kind: str, value: Any) -> str:
    # With no "<" left in it, no name can end the element or open a comment.
    text = json.dumps(value, separators=(",", ":"), allow_nan=False, default=str).replace("<", "\\u003c")
    return f'<script type="application/json" class="{kind}">{text}</script>\n'


def _interval(result: Concentration) -> list[float | None]:
    return [rounded(result.mean), rounded(result.lower), rounded(result.upper)]


def _plain(table: Mapping[str, Any]) -> dict[str, Any]:
    return {key: rounded(value) if isinstance(value, float) else value for key, value in table.items()}


def _summary(spectrum: ReportedSpectrum) -> dict[str, Any]:
    fit, results = spectrum.fit, []
    for area, *converted in zip(fit.concentrations, *spectrum.amounts, strict=True):
        # The page says "outside the regions" in place of a number, and raises no alarm.
        amounts = [
            [*_interval(each), *(flag for flag in each.flags if flag != OUTSIDE_REGIONS)]
            for each in (area, *converted)
        ]
        rival = area.rival and [area.rival, rounded(area.rival_ppm, 4), rounded(area.rival_amount, 3)]
        more = {
            "q": rounded(area.q_value, 2),
            "rival": rival or None,
            "byHand": area.metabolite in spectrum.by_hand or None,
        }
        more = {key: value for key, value in more.items() if value is not None}
        results.append([area.metabolite, int(area.detected), rounded(area.probability, 3), amounts, more])
    facts = asdict(spectrum.acquisition) | {"line_width_hz": line_width(fit), **spectrum.facts}
    return {
        "name": fit.name,
        "converged": bool(fit.converged),
        "noise": rounded(fit.noise_sd),
        "sample": asdict(spectrum.sample),
        "facts": _plain(facts),
        "results": results,
        "order": largest_first(fit.concentrations),
    }


def _run(info: ReportInfo, tally: Tally, positions: Positions) -> dict[str, Any]:
    units = [AREA, *units_of(info.reference, info.study)]
    return {
        "title": info.title,
        "failures": list(info.failures),
        "notices": list(info.notices),
        "reference": info.reference and [info.reference.name, info.reference.millimolar],
        "units": [asdict(unit) for unit in units],
        "repeatability": [
            [each.replicate_of, each.metabolite, each.spectra, each.detected, rounded(each.cv, 3)]
            for each in info.repeatability
        ],
        "verdicts": [_plain(asdict(each)) for each in info.verdicts],
        "unknowns": [_plain(each) for each in info.unknowns],
        "errorRate": info.error_rate and info.error_rate.sentence(),
        "advice": FLAG_ADVICE,
        "positions": list(positions.by_metabolite().items()),
        "methods": methods_paragraph(info, tally),
        "settings": asdict(info.settings) | ({} if info.seed is None else {"seed": info.seed}),
        "versions": dict(info.versions),
    }


def write_report(
    path: str | Path, *, fits: Iterable[SpectrumFit | ReportedSpectrum], info: ReportInfo
) -> None:
    """Write one self-contained page, holding a single fit in memory at a time. It replaces `path`."""
    script = '"use strict";\n' + "\n".join(_page_file(f"{name}.js") for name in SCRIPTS)
    # The page's security policy lets only this script run.
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    head = Template(_page_file("head.html")).substitute(style=_page_file("style.css"), digest=digest)
    allowance = (BUDGET_BYTES - 2 * len(head + script)) // max(info.spectra, 1)
    tally, positions = Tally(), Positions()
    with atomic_open(Path(path), "wb") as file:
        file.write(head.encode())
        for each in fits:
            spectrum = each if isinstance(each, ReportedSpectrum) else ReportedSpectrum(each)
            fit = spectrum.fit
            tally.add(fit, spectrum.processing)
            positions.add(fit)
            summary = _json_element("summary", _summary(spectrum))
            wrapper = summary.encode() + b'<script type="text/plain" class="curves">', b"</script>\n"
            curves = pack_curves(
                fit, allowance - sum(map(len, wrapper)) - POSITION_BYTES * len(fit.multiplets)
            )
            file.write(curves.encode().join(wrapper))
        tail = (
            _json_element("run", _run(info, tally, positions))
            + f"<script>{script}</script>\n</body>\n</html>\n"
        )
        file.write(tail.encode())
