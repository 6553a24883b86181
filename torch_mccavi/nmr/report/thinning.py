"""Choose the points to draw when there is no room for all."""

import numpy as np

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.report.layout import Indices, region_starts
from torch_mccavi.nmr.results import SpectrumFit


def _highest_in_each(values: Array, size: int) -> Indices:
    padded = np.pad(values, (0, -len(values) % size), constant_values=-np.inf)
    return padded.reshape(-1, size).argmax(axis=1) + np.arange(0, len(values), size)


def choose_points(fit: SpectrumFit, count: int) -> Indices:
    """Rising indices of `count` points, or of more if the regions' ends need them.

    Up to half keep the highest point, the lowest point and the worst residual of every stretch, so no peak
    and no misfit is lost. The others go to the multiplets, from their tops down, to keep the close-ups sharp.
    """
    points = len(fit.ppm)
    if count >= points:
        return np.arange(points)
    priority = np.zeros(points)
    for multiplet in fit.multiplets:
        if len(multiplet.curve) and (peak := multiplet.curve.max()) > 0:
            window = priority[multiplet.first_point : multiplet.first_point + len(multiplet.curve)]
            np.maximum(window, multiplet.curve / peak, out=window)
    # Whatever the multiplets leave over goes to the tallest unassigned signal.
    magnitude = np.abs(np.nan_to_num(fit.data))
    priority += 1e-3 * magnitude / (magnitude.max() or 1.0)

    stretch = -(-points // max(count // 6, 1))
    for values in (fit.data, -fit.data, np.abs(fit.data - fit.metabolite_fit - fit.wavelet_fit)):
        priority[_highest_in_each(values, stretch)] = np.inf
    starts = region_starts(fit.ppm)
    priority[[0, -1]] = priority[starts] = priority[starts - 1] = np.inf
    count = max(count, int(np.isinf(priority).sum()))
    return np.sort(np.argpartition(-priority, count - 1)[:count])
