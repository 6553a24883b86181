"""Metabolite concentrations from ¹H NMR spectra."""
