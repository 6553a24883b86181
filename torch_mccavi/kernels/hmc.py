"""Hamiltonian Monte Carlo with a learned mass matrix and step size."""

import torch
from torch import Tensor

from torch_mccavi.kernels.adaptation import StepSize
from torch_mccavi.kernels.base import KernelInfo
from torch_mccavi.kernels.vector import LogDensity, VectorKernel, accept_or_reject, normal_like, uniform_like

DIVERGENCE = 1000.0  # The error in energy at which a trajectory has diverged.


def _value_and_gradient(log_density: LogDensity, position: Tensor) -> tuple[Tensor, Tensor]:
    with torch.enable_grad():
        position = position.detach().requires_grad_()
        value = log_density(position)
        if not value.requires_grad:  # A flat density.
            return value, torch.zeros_like(position)
        (gradient,) = torch.autograd.grad(value.sum(), position)
    return value.detach(), gradient.nan_to_num(0.0, 0.0, 0.0)


class HMC(VectorKernel):
    """Hamiltonian Monte Carlo, for smooth blocks of more than a few dimensions.

    The mass matrix and the step size are learned during burn-in, the latter by Robbins-Monro.

    Args:
        *variables: The variables to move; by default all of the factor's.
        scale: A first guess at their standard deviation.
        steps: Leapfrog steps in a transition.
        acceptance: The acceptance rate at which the step size aims.
    """

    def __init__(self, *variables: str, scale: float = 1.0, steps: int = 6, acceptance: float = 0.8) -> None:
        super().__init__(*variables, scale=scale)
        self.steps = steps
        self.acceptance = acceptance
        self.step_size = StepSize()

    def move(
        self,
        position: Tensor,
        current: Tensor,
        log_density: LogDensity,
        generator: torch.Generator,
        adapt: bool,
    ) -> tuple[Tensor, Tensor, KernelInfo]:
        # A random step breaks resonance, and lets some trajectories into narrow regions.
        step = self.step_size(current, 0.5 * position.shape[-1] ** -0.25)
        step = step * (0.2 + uniform_like(current, generator)).unsqueeze(-1)
        momentum = normal_like(position, generator)
        start_energy = 0.5 * momentum.square().sum(-1) - current
        proposal, proposed, log_ratio = position, current, torch.zeros_like(current)
        white_gradient = self.geometry.whiten_gradient(_value_and_gradient(log_density, position)[1])
        diverged = torch.zeros_like(current, dtype=torch.bool)
        met_nan = diverged
        for _ in range(self.steps):
            momentum = momentum + 0.5 * step * white_gradient
            leap = proposal + step * self.geometry.unwhiten(momentum)
            proposal = torch.where(diverged.unsqueeze(-1), position, leap)
            proposed, gradient = _value_and_gradient(log_density, proposal)
            # After a huge leap a NaN is overflow, not a fault of the model.
            met_nan = met_nan | (proposed.isnan() & ((step * momentum).abs().amax(-1) < 5))
            white_gradient = self.geometry.whiten_gradient(gradient)
            momentum = momentum + 0.5 * step * white_gradient
            log_ratio = start_energy + proposed - 0.5 * momentum.square().sum(-1)
            diverged = diverged | ~(log_ratio > -DIVERGENCE)
        position, current, probability = accept_or_reject(
            (position, current), (proposal, proposed), log_ratio.masked_fill(diverged, -torch.inf), generator
        )
        if adapt:
            self.step_size.update(probability, self.acceptance)
        return position, current, KernelInfo(probability.mean(), met_nan.to(current.dtype).mean())
