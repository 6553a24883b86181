"""The JSON files that one command writes for another to read."""

import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.io.files import limits
from torch_mccavi.nmr.io.files.listing import InputFile


def read_versioned(
    path: Path, what: str, is_one: Callable[[dict[str, Any]], bool], versions: Sequence[int]
) -> dict[str, Any]:
    """The file's table, without its `format_version`. `what` says in errors what it should be."""
    content = InputFile.on_disk(path).read_bytes(limits.TEXT_BYTES)
    try:
        table = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is damaged, or is not {what} ({error})") from None
    if not isinstance(table, dict) or not is_one(table):
        raise InputError(f"{path}: is not {what}")
    if (version := table.pop("format_version", None)) not in versions:
        raise InputError(
            f"{path}: has format version {version!r:.20}, and this release reads up to {versions[-1]}. "
            "Upgrade torch_mccavi."
        )
    return table
