"""A matplotlib x axis in ppm that falls to the right and squeezes the gaps between regions."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import Locator, MaxNLocator

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.report.layout import region_starts

GAP_COLOUR = "#eef1f4"
LABEL_POINTS = 34
"""The room that a tick's label needs."""


class BrokenAxis(Locator):
    """Maps ppm to places along the axis and back, and puts ticks inside the regions only."""

    def __init__(self, ppm: Array) -> None:
        starts = region_starts(ppm)
        self.lows, self.highs = ppm[np.r_[0, starts]], ppm[np.r_[starts - 1, -1]]
        widest_gap = (self.highs - self.lows).sum() * min(0.012, 0.15 / len(self.lows))
        removed = np.cumsum(np.r_[0, np.maximum(self.lows[1:] - self.highs[:-1] - widest_gap, 0)])
        self._edges = np.column_stack([self.lows, self.highs]).ravel()
        self._removed = np.repeat(removed, 2)

    def place_of(self, ppm: Array) -> Array:
        return ppm - np.interp(ppm, self._edges, self._removed)

    def ppm_at(self, place: Array) -> Array:
        return place + np.interp(place, self._edges - self._removed, self._removed)

    def __call__(self) -> list[float]:
        assert self.axis is not None
        axes = self.axis.axes  # type: ignore[union-attr]
        view = np.sort(self.axis.get_view_interval())
        span = float(np.ptp(self.place_of(view)))
        room = span * LABEL_POINTS / (axes.bbox.width * 72 / axes.figure.dpi)
        round_values = MaxNLocator(max(int(span / room / 1.2), 1), steps=[1, 2, 5, 10]).tick_values(0, span)
        step = round_values[1] - round_values[0]
        # A narrow region is labelled in its middle, where it is clear of its neighbours' labels.
        regular: list[float] = []
        middles: list[float] = []
        slivers: list[float] = []
        for low, high in zip(np.maximum(self.lows, view[0]), np.minimum(self.highs, view[1]), strict=True):
            inside = step * np.arange(np.ceil(low / step), np.floor(high / step) + 1)
            middle = round((low + high) / 2, 2)
            if len(inside) > 1:
                regular += inside.tolist()
            elif low <= middle <= high:
                (middles if high - low > 0.7 * room else slivers).append(middle)
        ticks: list[float] = []
        for tick in middles + regular + slivers:
            if (np.abs(self.place_of(np.array(ticks)) - self.place_of(np.array(tick))) >= room).all():
                ticks.append(tick)
        return sorted(ticks)

    def apply(self, axes: Axes) -> None:
        axes.set_xscale("function", functions=(self.place_of, self.ppm_at))
        axes.xaxis.set_major_locator(self)
        axes.set_xlim(self.highs[-1], self.lows[0])
        for start, end in zip(self.highs[:-1], self.lows[1:], strict=True):
            axes.axvspan(start, end, color=GAP_COLOUR, linewidth=0)
