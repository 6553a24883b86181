"""The paper's four blocks, as factors of the general trainer.

They share these statistics, each with the spectra as its first dimension:

    shrinkage          each coefficient's prior precision over θ, from E ψ
    noise_precision    E θ
    parameters         E of the amounts, local and shared parameters; `concentration` is the amounts alone
    standardised       the amounts over a rough posterior sd, for the stopping rule
    signal             E Tβ at each point; `signal_spread` is its total variance
    wavelet            E ϑ; `wavelet_variance` is each coefficient's variance
    bound_gap          Σ r E (τ − h)²
"""

import torch
from torch import Tensor

from torch_mccavi.inference import Model
from torch_mccavi.nmr.model.factors.closed_form import NOISE_RATE, NOISE_SHAPE, NoiseFactor, ShrinkageFactor
from torch_mccavi.nmr.model.factors.template_block import TemplateFactor
from torch_mccavi.nmr.model.factors.wavelet_block import WaveletFactor
from torch_mccavi.nmr.model.posterior.collapsed import Posterior
from torch_mccavi.nmr.model.signal.templates import metabolite_signal


def build_model(posterior: Posterior, start: Tensor | None, amount_sd: Tensor, *, accelerate: bool) -> Model:
    """Start the templates at `start` and the wavelets at the shrunken residual; or, given None, as the
    paper's appendix does: no wavelet signal, and templates that are taken to fit the data exactly."""
    problem = posterior.problem
    if start is None:
        start, signal = posterior.prior.mean, problem.data
        noise_precision = torch.full_like(problem.spacing, 2 * NOISE_SHAPE / NOISE_RATE)
        wavelet = variance = torch.zeros_like(problem.data)
    else:
        signal, noise_precision = metabolite_signal(problem, start), torch.ones_like(problem.spacing)
        residual = problem.transform.forward(problem.data - signal)
        variance = 1 / (1 + posterior.shrinkage.fixed_point(residual, steps=3))
        wavelet = variance * residual
    factors = {
        "shrinkage": ShrinkageFactor(posterior),
        "noise": NoiseFactor(posterior, noise_precision),
        "templates": TemplateFactor(posterior, start, signal, amount_sd, accelerate=accelerate),
        "wavelets": WaveletFactor(posterior, wavelet, variance, accelerate=accelerate),
    }
    return Model(factors, batch_shape=(len(problem.data),))
