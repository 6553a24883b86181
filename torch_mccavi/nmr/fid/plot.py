"""A picture by which to judge the phasing."""

import io

import numpy as np
from matplotlib.figure import Figure

from torch_mccavi.nmr.data import Spectrum
from torch_mccavi.nmr.fid.data import FidProcessing

_ENLARGED_QUANTILE = 0.97


def phasing_png(spectrum: Spectrum, processing: FidProcessing | None) -> bytes:
    """The whole spectrum, and under it the baseline enlarged, where a phase error shows."""
    figure = Figure(figsize=(14, 7), layout="constrained")
    whole, enlarged = figure.subplots(2, sharex=True)
    for axes in (whole, enlarged):
        axes.axhline(0, color="tab:red", linewidth=0.5)
        axes.plot(spectrum.ppm, spectrum.intensity, color="black", linewidth=0.5)
    if (top := 2 * float(np.quantile(np.abs(spectrum.intensity), _ENLARGED_QUANTILE))) > 0:
        enlarged.set_ylim(-top / 3, top)
    enlarged.set(xlim=(spectrum.ppm[-1], spectrum.ppm[0]), xlabel="ppm")
    doubt = f" (doubtful phasing: {processing.doubt})" if processing and processing.doubtful else ""
    whole.set_title(spectrum.name + doubt, parse_math=False)
    picture = io.BytesIO()
    figure.savefig(picture, format="png")
    return picture.getvalue()
