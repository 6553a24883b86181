"""Factors built from a log joint, so that a model needs no update derived by hand."""
