"""The steps from a FID to a spectrum."""

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.processing.fid.data import Fid, FidProcessing, FidSettings


def process_fid(fid: Fid, settings: FidSettings) -> tuple[Array, Array, FidProcessing]:
    raise InputError("is a raw FID. Fourier-transform and phase it first.")
