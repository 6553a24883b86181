"""The page around the numbers. `mccavi review` starts from here, so this imports nothing slow."""

import base64
import hashlib
import re
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path
from string import Template

SCRIPTS = (
    *("dom", "data", "canvas", "spectrum-plot", "small-plots", "scatter", "table", "summary"),
    *("study", "overlay", "peaks", "compound", "spectrum", "unknowns", "methods", "app"),
)
_PART = re.compile(rb'<script type="application/json" data-part="([a-z]+(?:/\d+)?)">(.*)</script>\n')


def page_file(name: str, package: str = __package__) -> str:
    return (files(package) / "page" / name).read_text(encoding="utf-8")


def page(more_scripts: Sequence[str] = ("showReport();",), *, served: bool = False) -> tuple[str, str]:
    """The text before and after the parts."""
    script = "\n".join(['"use strict";', *(page_file(f"{name}.js") for name in SCRIPTS), *more_scripts])
    # The page's security policy lets only this script run.
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    head = Template(page_file("head.html")).substitute(
        style=page_file("style.css"), digest=digest, connect="'self'" if served else "'none'"
    )
    return head, f"<script>{script}</script>\n</body>\n</html>\n"


def part_element(name: str, text: str) -> str:
    return f'<script type="application/json" data-part="{name}">{text}</script>\n'


def read_parts(path: Path) -> dict[str, str]:
    """Those of a whole report with this very page. Any other file gives none."""
    head, tail = (text.encode() for text in page())
    try:
        with path.open("rb") as file:
            if file.read(len(head)) != head:
                return {}
            parts = {found[1].decode(): found[2].decode() for line in file if (found := _PART.match(line))}
            file.seek(-len(tail), 2)
            return parts if file.read() == tail else {}
    except (OSError, ValueError):
        return {}
