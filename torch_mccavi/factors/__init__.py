"""Variational factors, as torch modules."""

from torch_mccavi.factors.base import Factor, Statistics, Step
from torch_mccavi.factors.closed_form import ClosedFormFactor
from torch_mccavi.factors.parametric import ParametricFactor
from torch_mccavi.factors.sampled import SampledFactor

__all__ = ["ClosedFormFactor", "Factor", "ParametricFactor", "SampledFactor", "Statistics", "Step"]
