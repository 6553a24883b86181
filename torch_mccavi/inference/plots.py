"""Trace plots."""

from matplotlib.figure import Figure

from torch_mccavi.factors import Statistics

_MAX_ELEMENTS = 8


def plot_traces(traces: Statistics, *, burn_in: int, title: str) -> Figure:
    """`traces` have shape (iterations, chains, ...). Elements differ in colour, or chains if there is one."""
    figure = Figure(figsize=(7, 0.6 + 1.7 * len(traces)), layout="constrained")
    panels = figure.subplots(len(traces), 1, sharex=True, squeeze=False)[:, 0]
    for panel, (name, trace) in zip(panels, traces.items(), strict=True):
        lines = trace.detach().reshape(*trace.shape[:2], -1).cpu().numpy()
        elements = lines.shape[2]
        for element in range(min(elements, _MAX_ELEMENTS)):
            colour = f"C{element}" if elements > 1 else None
            panel.plot(range(1, len(lines) + 1), lines[:, :, element], color=colour, linewidth=0.8)
        if burn_in:
            panel.axvspan(0, burn_in, color="0.92", zorder=0)
        shown = f"\n(first {_MAX_ELEMENTS} of {elements})" if elements > _MAX_ELEMENTS else ""
        panel.set_ylabel(name + shown, parse_math=False)
    panels[-1].set_xlabel("iteration (burn-in shaded)" if burn_in else "iteration")
    figure.suptitle(title)
    return figure
