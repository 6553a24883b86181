"""The numba loop that draws a fitted multiplet at a spectrum's own points."""

import numpy as np

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.model.bases.lineshape import CORE, NODES, NODES_PER_HALF_WIDTH, TAPER
from torch_mccavi.nmr.model.compiled.jit import kernel


@kernel
def draw_lines(
    u: Array, centres: Array, areas: Array, cores: Array, tail: Array, gaussian_share: float
) -> Array:
    """The sum of `line_shape` over lines, at rising `u` in half widths.

    `cores` has the spectrum's core and the Gaussian's as rows, and `tail` the spectrum's a and b.
    """
    curve = np.zeros(len(u))
    for line in range(len(areas)):
        centre, area = centres[line], areas[line]
        a, b = area * (1 + tail[0] - gaussian_share) / np.pi, area * tail[1] / np.pi
        for i in range(len(u)):
            x = u[i] - centre
            curve[i] += (a + b * x) / (1 + x * x)
        for i in range(len(u)):
            if abs(u[i] - centre) < CORE:
                place = (u[i] - centre + CORE) * NODES_PER_HALF_WIDTH
                node = min(int(place), NODES - 2)
                low = cores[0, node] + gaussian_share * cores[1, node]
                high = cores[0, node + 1] + gaussian_share * cores[1, node + 1]
                curve[i] += area * (low + (place - node) * (high - low))
    return curve


@kernel
def finish(curve: Array, hz: Array, blur: float, reach: float, spacing: float) -> Array:
    """Undo the blur of averaged points, by taking off the curvature, and `fade` the tails toward `reach`."""
    out = np.empty(len(curve))
    for i in range(len(curve)):
        out[i] = curve[i]
        if 0 < i < len(curve) - 1:
            before = (curve[i] - curve[i - 1]) / (hz[i] - hz[i - 1])
            after = (curve[i + 1] - curve[i]) / (hz[i + 1] - hz[i])
            out[i] -= blur * (after - before) / (hz[i + 1] - hz[i - 1])
        share = min(max((reach - abs(hz[i])) / spacing / TAPER, 0.0), 1.0)
        out[i] *= share * share * (3 - 2 * share)
    return out
