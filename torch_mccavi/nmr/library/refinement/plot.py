"""The picture of a refinement: each multiplet of each spectrum, measured and fitted."""

import io
import math

from matplotlib.figure import Figure

from torch_mccavi.nmr.library.refinement.descent import Refinement

_COLUMNS = 4
_PANEL_INCHES = (3.6, 2.4)
_MEASURED, _FITTED, _RESIDUAL = "#1c2530", "#0b72c4", "#e08a00"
_RESIDUAL_BELOW = 0.15


def as_png(refinement: Refinement) -> bytes:
    panels = [(fit, multiplet) for fit in refinement.spectra for multiplet in fit.multiplets]
    columns = min(_COLUMNS, len(panels))
    rows = math.ceil(len(panels) / columns)
    figure = Figure(figsize=(_PANEL_INCHES[0] * columns, _PANEL_INCHES[1] * rows + 0.4), layout="constrained")
    figure.suptitle(refinement.compound.name, parse_math=False)
    for index, (fit, each) in enumerate(panels):
        axes = figure.add_subplot(rows, columns, index + 1)
        axes.plot(each.axis, each.measured, color=_MEASURED, linewidth=1.2, label="measured")
        axes.plot(each.axis, each.fitted, color=_FITTED, linewidth=1, label="fitted")
        residual = each.measured - each.fitted - _RESIDUAL_BELOW * each.measured.max()
        axes.plot(each.axis, residual, color=_RESIDUAL, linewidth=0.8, label="residual")
        title = f"{fit.name}, {fit.mhz:.0f} MHz\n{', '.join(each.spins)}: misfit {each.misfit:.0%}"
        axes.set_title(title, fontsize=9, parse_math=False)
        axes.set(xlim=(each.axis[-1], each.axis[0]), yticks=[], xlabel="ppm against TSP")
        axes.locator_params(axis="x", nbins=4)
    figure.axes[0].legend(fontsize=8, frameon=False)
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110)
    return image.getvalue()
