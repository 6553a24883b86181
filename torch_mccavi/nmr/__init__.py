"""Metabolite concentrations from ¹H NMR spectra.

Names are imported on first use, so that the command starts without loading torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch_mccavi.nmr.calibration.api import calibrate
    from torch_mccavi.nmr.data import Metabolite, Multiplet, Spectrum
    from torch_mccavi.nmr.io import FidSettings, InputWarning, from_arrays, open_spectra
    from torch_mccavi.nmr.job.api import fit
    from torch_mccavi.nmr.job.output.run import Run, load_run
    from torch_mccavi.nmr.library import select_metabolites
    from torch_mccavi.nmr.report.plots import plot_convergence, plot_intervals, plot_multiplets, plot_spectrum
    from torch_mccavi.nmr.results import Concentration, MultipletFit, SpectrumFit
    from torch_mccavi.nmr.settings import ModelSettings
    from torch_mccavi.nmr.simulation import Simulation, simulate

__all__ = [
    "Concentration",
    "FidSettings",
    "InputWarning",
    "Metabolite",
    "ModelSettings",
    "Multiplet",
    "MultipletFit",
    "Run",
    "Simulation",
    "Spectrum",
    "SpectrumFit",
    "calibrate",
    "fit",
    "from_arrays",
    "load_run",
    "open_spectra",
    "plot_convergence",
    "plot_intervals",
    "plot_multiplets",
    "plot_spectrum",
    "select_metabolites",
    "simulate",
]

# Lightest first: a name is looked for in each in turn.
_HOMES = (
    "data",
    "results",
    "settings",
    "simulation",
    "io",
    "library",
    "job.output.run",
    "job.api",
    "report.plots",
    "calibration.api",
)


def __getattr__(name: str) -> Any:
    if name in __all__:
        for home in _HOMES:
            if (found := getattr(import_module(f"{__name__}.{home}"), name, None)) is not None:
                return found
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
