"""A picture of each compound's line."""

import io
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from torch_mccavi.nmr.calibration.curves import Curve

_COLUMNS, _INCHES = 5, 2.8


def curves_png(curves: Sequence[Curve], measured: str) -> bytes:
    """The points with their 95% intervals, the line with its own, and the limit of detection in grey."""
    columns = min(len(curves), _COLUMNS)
    rows = -(-len(curves) // columns)
    figure = Figure(figsize=(_INCHES * columns + 0.4, _INCHES * rows + 0.4), layout="constrained")
    for number, curve in enumerate(curves, 1):
        axes, factor = figure.add_subplot(rows, columns, number), curve.factor
        ends, colour = (
            np.array([0, 1.08 * factor.highest_mm]),
            "tab:red" if factor.linear is False else "tab:blue",
        )
        axes.axvspan(0, factor.detection_limit_mm, color="0.9")
        axes.fill_between(
            ends,
            *np.outer(factor.factor + factor.sd * np.array([-1.96, 1.96]), ends),
            color=colour,
            alpha=0.2,
            lw=0,
        )
        axes.plot(ends, factor.factor * ends, color=colour)
        axes.errorbar(curve.true, curve.measured, 1.96 * curve.sds, fmt="ko", markersize=3, linewidth=1)
        remark = ", not linear" if factor.linear is False else ""
        title = f"{factor.metabolite[:30]}\n{factor.factor:.3g} ± {factor.sd:.2g}{remark}"
        axes.set_title(title, parse_math=False, fontsize="medium")
        axes.set_xlim(*ends)
    figure.supxlabel("True mM")
    figure.supylabel(measured, parse_math=False)
    picture = io.BytesIO()
    figure.savefig(picture, format="png")
    return picture.getvalue()
