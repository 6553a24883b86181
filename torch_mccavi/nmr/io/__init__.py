"""Reading spectra, BATMAN folders and settings.

`discovery` picks the reader. Each format has a folder or file, and `files` holds what they share.
"""

from torch_mccavi.nmr.fid.data import FidProcessing, FidSettings
from torch_mccavi.nmr.io.acquisition import Acquisition, Eretic
from torch_mccavi.nmr.io.arrays import from_arrays
from torch_mccavi.nmr.io.batman.project import BatmanProject, is_batman_folder, read_batman_folder
from torch_mccavi.nmr.io.discovery import SpectraLike, open_spectra
from torch_mccavi.nmr.io.files.text import InputWarning, read_text
from torch_mccavi.nmr.io.files.toml import read_toml
from torch_mccavi.nmr.io.name_list import read_name_list
from torch_mccavi.nmr.io.selection import parse_selection
from torch_mccavi.nmr.io.source import SpectrumSource

__all__ = [
    "Acquisition",
    "BatmanProject",
    "Eretic",
    "FidProcessing",
    "FidSettings",
    "InputWarning",
    "SpectraLike",
    "SpectrumSource",
    "from_arrays",
    "is_batman_folder",
    "open_spectra",
    "parse_selection",
    "read_batman_folder",
    "read_name_list",
    "read_text",
    "read_toml",
]
