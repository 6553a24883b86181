"""Simulated spectra with known concentrations, in memory or as an input folder."""

from torch_mccavi.nmr.simulation.spectra import KINDS, Kind, Simulation, simulate

__all__ = ["KINDS", "Kind", "Simulation", "simulate"]
