"""Reading spectra, BATMAN folders and settings."""

from torch_mccavi.nmr.io.batman import BatmanProject, is_batman_folder, read_batman_folder
from torch_mccavi.nmr.io.names import read_name_list
from torch_mccavi.nmr.io.selection import parse_selection
from torch_mccavi.nmr.io.source import SpectrumSource
from torch_mccavi.nmr.io.text import InputWarning, read_text
from torch_mccavi.nmr.io.toml import read_toml

__all__ = [
    "BatmanProject",
    "InputWarning",
    "SpectrumSource",
    "is_batman_folder",
    "parse_selection",
    "read_batman_folder",
    "read_name_list",
    "read_text",
    "read_toml",
]
