"""Finding files in a folder whatever their letter case."""

from pathlib import Path

from torch_mccavi.nmr.io.files.names import fold
from torch_mccavi.nmr.io.files.text import reading


def find_entry(folder: Path, name: str) -> Path:
    """The entry of `folder` called `name` in any letter case, or the path that it would have."""
    if not folder.is_dir():
        return folder / name
    with reading(folder):
        matches = sorted(entry for entry in folder.iterdir() if fold(entry.name) == fold(name))
    if not matches:
        # A name from a table may hold a slash, which must not lead out of the folder.
        return folder / name.replace("/", "_").replace("\\", "_")
    return folder / name if folder / name in matches else matches[0]
