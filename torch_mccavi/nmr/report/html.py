"""Write report.html: the page's own files, with each fit's numbers and packed curves between them."""

import base64
import hashlib
import json
from collections.abc import Iterable
from dataclasses import asdict
from importlib.resources import files
from pathlib import Path
from statistics import median
from string import Template
from typing import Any

from torch_mccavi.atomic import atomic_open
from torch_mccavi.nmr.report.info import ReportInfo
from torch_mccavi.nmr.report.layout import largest_first
from torch_mccavi.nmr.report.methods import Tally, methods_paragraph
from torch_mccavi.nmr.report.packing import pack_curves, rounded
from torch_mccavi.nmr.results import OUTSIDE_REGIONS, Concentration, SpectrumFit

BUDGET_BYTES = 50_000_000
SCRIPTS = ("dom", "data", "canvas", "spectrum-plot", "small-plots", "table", "overview", "detail", "app")


def _page_file(name: str) -> str:
    return (files(__package__) / "page" / name).read_text(encoding="utf-8")


def _json_element(kind: str, value: Any) -> str:
    # With no "<" left in it, no name can end the element or open a comment.
    text = json.dumps(value, separators=(",", ":"), allow_nan=False, default=str).replace("<", "\\u003c")
    return f'<script type="application/json" class="{kind}">{text}</script>\n'


def _interval(result: Concentration) -> list[float | None]:
    return [rounded(result.mean), rounded(result.lower), rounded(result.upper)]


def _summary(fit: SpectrumFit, info: ReportInfo) -> dict[str, Any]:
    converted = info.to_millimolar(fit) if info.to_millimolar else [None] * len(fit.concentrations)
    results = []
    for area, millimolar in zip(fit.concentrations, converted, strict=True):
        flags = dict.fromkeys((*area.flags, *(millimolar.flags if millimolar else ())))
        flags.pop(OUTSIDE_REGIONS, None)  # The page says so in place of a number, and raises no alarm.
        intervals = _interval(area), millimolar and _interval(millimolar)
        results.append([area.metabolite, int(area.detected), list(flags), *intervals])
    detected = {result.metabolite for result in fit.concentrations if result.detected}
    widths = [multiplet.width_hz for multiplet in fit.multiplets if multiplet.metabolite in detected]
    return {
        "name": fit.name,
        "converged": bool(fit.converged),
        "noise": rounded(fit.noise_sd),
        "width": rounded(median(widths), 3) if widths else None,
        "results": results,
        "order": largest_first(fit.concentrations),
    }


def _run(info: ReportInfo, tally: Tally) -> dict[str, Any]:
    return {
        "title": info.title,
        "failures": list(info.failures),
        "notices": list(info.notices),
        "reference": info.reference,
        "millimolar": info.to_millimolar is not None,
        "methods": methods_paragraph(info, tally),
        "settings": asdict(info.settings) | ({} if info.seed is None else {"seed": info.seed}),
        "versions": dict(info.versions),
    }


def write_report(path: str | Path, *, fits: Iterable[SpectrumFit], info: ReportInfo) -> None:
    """Write one self-contained page, holding a single fit in memory at a time. It replaces `path`."""
    script = '"use strict";\n' + "\n".join(_page_file(f"{name}.js") for name in SCRIPTS)
    # The page's security policy lets only this script run.
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    head = Template(_page_file("head.html")).substitute(style=_page_file("style.css"), digest=digest)
    allowance = (BUDGET_BYTES - 2 * len(head + script)) // max(info.spectra, 1)
    tally = Tally()
    with atomic_open(Path(path), "wb") as file:
        file.write(head.encode())
        for fit in fits:
            tally.add(fit)
            summary = _json_element("summary", _summary(fit, info))
            wrapper = summary.encode() + b'<script type="text/plain" class="curves">', b"</script>\n"
            curves = pack_curves(fit, allowance - sum(map(len, wrapper)))
            file.write(curves.encode().join(wrapper))
        tail = _json_element("run", _run(info, tally)) + f"<script>{script}</script>\n</body>\n</html>\n"
        file.write(tail.encode())
