"""The report's plots as matplotlib figures. They use no pyplot state, so they need no display or closing."""

import difflib
import io
import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.data import Array, Region
from torch_mccavi.nmr.report.layout import CloseUp, close_ups, largest_first, metabolite_curve, region_starts
from torch_mccavi.nmr.report.ppm_axis import GAP_COLOUR, BrokenAxis
from torch_mccavi.nmr.results import SpectrumFit

DATA, METABOLITES, WAVELETS, GREY = "#1c2530", "#0b72c4", "#e08a00", "#7b8794"
OWN, REST, FLAGGED = "#00996b", "#a9795a", "#b86400"
COLUMNS = 5
AREA = "area per proton (intensity × ppm)"


class _NotebookFigure(Figure):
    def _repr_png_(self) -> bytes:
        """Jupyter only draws a plain Figure once pyplot has been used."""
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def _literal(name: str) -> str:
    return name.replace("$", r"\$")  # Or matplotlib would read it as mathematics.


def _figure(fit: SpectrumFit, width: float, height: float) -> Figure:
    figure = _NotebookFigure(figsize=(width, height), layout="constrained")
    figure.suptitle(_literal(fit.name))
    return figure


def _panels(fit: SpectrumFit, count: int, height: float) -> tuple[Figure, list[Axes]]:
    columns = min(max(count, 1), COLUMNS)
    rows = max(-(-count // columns), 1)
    figure = _figure(fit, max(2.5 * columns, 5), height * rows + 0.7)
    grid = figure.add_gridspec(rows, columns)
    panels = [figure.add_subplot(grid[index]) for index in range(count)]
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=8)
    return figure, panels


def _chosen(fit: SpectrumFit, metabolites: Sequence[str] | None) -> list[int]:
    """Indices of the named metabolites, or of all that lie in the regions, largest first."""
    results = fit.concentrations
    if metabolites is None:
        return [index for index in largest_first(results) if not math.isnan(results[index].mean)]
    indices = {result.metabolite: index for index, result in enumerate(results)}
    names = [metabolites] if isinstance(metabolites, str) else metabolites
    for name in names:
        if name not in indices:
            nearest = difflib.get_close_matches(name, indices, 1)
            hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
            raise InputError(f"The fit of {fit.name} has no metabolite {name!r}.{hint}")
        if math.isnan(results[indices[name]].mean):
            raise InputError(f"{name} has no multiplet in the regions fitted for {fit.name}.")
    return [indices[name] for name in names]


def _between(fit: SpectrumFit, low: float, high: float, *curves: Array) -> list[Array]:
    """The ppm and the curves in a range, with a NaN at each gap so that no line crosses it."""
    start, end = fit.ppm.searchsorted(low), fit.ppm.searchsorted(high, side="right")
    gaps = region_starts(fit.ppm)
    gaps = gaps[(gaps > start) & (gaps < end)] - start
    return [np.insert(np.asarray(curve[start:end], float), gaps, np.nan) for curve in (fit.ppm, *curves)]


def plot_spectrum(fit: SpectrumFit, *, region: Region | None = None) -> Figure:
    """Plot the data, the metabolites and the wavelets above the residual.

    Args:
        fit: One of `Run.fits`.
        region: A range in ppm; by default all that was fitted.

    Returns:
        A matplotlib figure, which needs no display.

    Raises:
        InputError: If fewer than 2 fitted points lie in `region`.
    """
    low, high = sorted(region or (fit.ppm[0], fit.ppm[-1]))
    ppm, data, metabolites, wavelets = _between(fit, low, high, fit.data, fit.metabolite_fit, fit.wavelet_fit)
    if len(ppm) < 2:
        raise InputError(f"The fit of {fit.name} has fewer than 2 points between {low:g} and {high:g} ppm.")
    figure = _figure(fit, 12, 5)
    signal, residual = figure.subplots(2, sharex=True, height_ratios=(5, 1))
    signal.plot(ppm, data, color=DATA, linewidth=1.0, label="data")
    signal.plot(ppm, metabolites, color=METABOLITES, linewidth=0.8, label="metabolites", zorder=3)
    signal.plot(ppm, wavelets, color=WAVELETS, linewidth=0.8, label="wavelets")
    signal.fill_between(ppm, metabolites, color=METABOLITES, alpha=0.13, linewidth=0)
    signal.set_ylabel("intensity")
    figure.legend(loc="outside upper right", ncols=3, frameon=False)
    residual.plot(ppm, data - metabolites - wavelets, color=GREY, linewidth=0.7, label="residual")
    residual.set(xlabel="ppm", ylabel="residual")
    axis = BrokenAxis(fit.ppm)
    for axes in (signal, residual):
        axis.apply(axes)
        axes.spines[["top", "right"]].set_visible(False)
    signal.set_xlim(np.nanmax(ppm), np.nanmin(ppm))
    return figure


def _draw_close_up(axes: Axes, fit: SpectrumFit, frame: CloseUp) -> None:
    multiplet = frame.multiplet
    curves = fit.data, fit.metabolite_fit + fit.wavelet_fit, metabolite_curve(fit, multiplet.metabolite)
    ppm, data, total, own = _between(fit, frame.low_ppm, frame.high_ppm, *curves)
    axes.plot(ppm, data, color=DATA, linewidth=0.9, label="data", zorder=3)
    axes.plot(ppm, frame.baseline + own, color=OWN, linewidth=0.8, label="this metabolite")
    axes.plot(ppm, total - own, color=REST, linewidth=0.8, label="other signal")
    axes.fill_between(ppm, frame.baseline, frame.baseline + own, color=OWN, alpha=0.33, linewidth=0)
    for position, face, label in (
        (multiplet.fitted_ppm, GREY, "fitted"),
        (multiplet.expected_ppm, "none", "library"),
    ):
        axes.plot(position, frame.bottom, "^", color=GREY, markerfacecolor=face, clip_on=False, label=label)
    axes.set(xlim=(frame.high_ppm, frame.low_ppm), ylim=(frame.bottom, frame.top), yticks=[])
    axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    axes.spines["left"].set_visible(False)
    axes.set_title(f"{_literal(multiplet.metabolite)}, {multiplet.fitted_ppm:z.3f} ppm", fontsize=9)


def plot_multiplets(fit: SpectrumFit, *, metabolites: Sequence[str] | None = None) -> Figure:
    """Plot a close-up of each multiplet.

    Args:
        fit: One of `Run.fits`.
        metabolites: Whose multiplets; by default all that lie in the regions, largest first.

    Returns:
        A matplotlib figure, which needs no display.

    Raises:
        InputError: If a metabolite is not in the fit, or has no multiplet in its regions.
    """
    names = [fit.concentrations[index].metabolite for index in _chosen(fit, metabolites)]
    frames = [frame for name in names for frame in close_ups(fit, name)]
    figure, panels = _panels(fit, len(frames), 1.9)
    for axes, frame in zip(panels, frames, strict=True):
        _draw_close_up(axes, fit, frame)
    if panels:
        handles = panels[0].lines
        figure.legend(handles=handles, loc="outside lower center", ncols=5, frameon=False, fontsize=8)
    return figure


def plot_intervals(fit: SpectrumFit, *, metabolites: Sequence[str] | None = None) -> Figure:
    """Plot areas per proton with their 95% intervals, on a logarithmic axis.

    An undetected compound has only its upper bound.

    Args:
        fit: One of `Run.fits`.
        metabolites: Which to show; by default all that lie in the regions, largest first.

    Returns:
        A matplotlib figure, which needs no display.

    Raises:
        InputError: If a metabolite is not in the fit, or has no multiplet in its regions.
    """
    results = [fit.concentrations[index] for index in _chosen(fit, metabolites)]
    figure = _figure(fit, 8, 0.24 * len(results) + 1.3)
    axes = figure.subplots()
    for row, result in enumerate(results):
        colour = FLAGGED if result.flags else METABOLITES if result.detected else GREY
        if result.detected:
            axes.plot([result.lower, result.upper], [row, row], "|-", color=colour)
            axes.plot(result.mean, row, "o", color=colour, markersize=4)
        else:
            axes.plot(result.upper, row, marker=4, color=colour)
        remarks = ", ".join((*(() if result.detected else ("upper bound",)), *result.flags))
        axes.text(1.01, row, remarks, transform=axes.get_yaxis_transform(), va="center", size=8, color=colour)
    if any(result.upper > 0 for result in results):
        axes.set_xscale("log")
    axes.set_yticks(range(len(results)), [_literal(result.metabolite) for result in results])
    axes.set(xlabel=AREA, ylim=(len(results) - 0.4, -0.6))
    axes.grid(color=GAP_COLOUR)
    axes.spines[["top", "right"]].set_visible(False)
    return figure


def plot_convergence(fit: SpectrumFit, *, metabolites: Sequence[str] | None = None) -> Figure:
    """Plot the noise sd and each amount at every iteration, over the burn-in and the final 95% interval.

    After burn-in a trace should stay level, well inside the interval. Under `mcmc` and `nuts` it shows
    the first chain's draws, which should fill the interval without drifting.

    Args:
        fit: One of `Run.fits`.
        metabolites: Which to show; by default all that lie in the regions, largest first.

    Returns:
        A matplotlib figure, which needs no display.

    Raises:
        InputError: If a metabolite is not in the fit, or has no multiplet in its regions.
    """
    chosen = _chosen(fit, metabolites)
    figure, panels = _panels(fit, len(chosen) + 1, 1.5)
    traces = [("Noise sd", fit.noise_trace)]
    for axes, index in zip(panels[1:], chosen, strict=True):
        result = fit.concentrations[index]
        traces.append((result.metabolite, fit.concentration_trace[:, index]))
        axes.axhspan(result.lower, result.upper, color=METABOLITES, alpha=0.13, linewidth=0)
    for axes, (name, trace) in zip(panels, traces, strict=True):
        axes.axvspan(1, fit.burn_in + 1, color=GAP_COLOUR, zorder=0)
        axes.plot(np.arange(1, len(trace) + 1), trace, color=METABOLITES, linewidth=1)
        axes.set_title(_literal(name), fontsize=9)
    figure.supxlabel("iteration", fontsize=10)
    figure.supylabel(AREA if len(chosen) >= COLUMNS else "area per proton", fontsize=10)
    return figure
