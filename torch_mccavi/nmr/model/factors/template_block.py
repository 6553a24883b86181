"""The sampled block q(β, δ, γ): amounts, each multiplet's locals, and the shared line shape."""

import torch
from torch import Tensor

from torch_mccavi.factors import SampledFactor, Statistics, Step
from torch_mccavi.kernels.adaptation import robbins_monro
from torch_mccavi.nmr.model.bases.layout import PER_MULTIPLET, SHARED
from torch_mccavi.nmr.model.compiled.skyline import JITTER
from torch_mccavi.nmr.model.factors.template_moves import (
    BEST_STEP,
    Proposals,
    slide_along_ridges,
    template_sweeps,
)
from torch_mccavi.nmr.model.posterior.collapsed import Posterior, collapsed_step
from torch_mccavi.nmr.model.signal.linearisation import Linearisation
from torch_mccavi.nmr.model.signal.templates import metabolite_signal, windows_at

TARGET_ACCEPTANCE = 0.3
"""Near the optimum for a random walk on a normal target (Gelman, Roberts and Gilks, 1996)."""
RESHAPE_EVERY = 10


def _proposal_factor(columns: Tensor, noise_precision: Tensor, prior_precision: Tensor) -> Tensor:
    """Turns standard normals into random-walk steps of the best size for this Jacobian."""
    size, columns = columns.shape[-2], columns.double()
    curvature = noise_precision * (columns @ columns.mT) + torch.diag_embed(prior_precision)
    curvature.diagonal(dim1=-2, dim2=-1).mul_(1 + JITTER)
    identity = torch.eye(size, dtype=columns.dtype, device=columns.device)
    inverse = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(curvature).L.mT, identity, upper=True)
    return (inverse * (BEST_STEP / size**0.5)).to(prior_precision.dtype)


class TemplateFactor(SampledFactor):
    """Gibbs for the amounts, and adaptive random-walk Metropolis for the rest.

    Coordinate ascent alone hands a peak from the wavelets to a template very slowly, since each block takes
    the other as given. With `accelerate`, a burn-in update is instead the Newton step that
    allows for the wavelets' response. Iterations after burn-in are Algorithm 1 unchanged.
    """

    position: Tensor
    mean: Tensor
    initial_signal: Tensor
    local_steps: Tensor
    common_steps: Tensor
    log_scale: Tensor

    def __init__(
        self, posterior: Posterior, start: Tensor, signal: Tensor, amount_sd: Tensor, *, accelerate: bool
    ) -> None:
        super().__init__()
        self.posterior, self.amount_sd, self.accelerate = posterior, amount_sd, accelerate
        spectra, multiplets = posterior.problem.owner.shape
        self.register_buffer("position", start.clone())
        self.register_buffer("mean", start.clone())
        self.register_buffer("initial_signal", signal.clone())
        self.register_buffer(
            "local_steps", start.new_zeros(spectra, multiplets, PER_MULTIPLET, PER_MULTIPLET)
        )
        self.register_buffer("common_steps", start.new_zeros(spectra, SHARED, SHARED))
        self.register_buffer("log_scale", start.new_zeros(spectra, multiplets + 1))

    def _publish(self, signal: Tensor, spread: Tensor) -> Statistics:
        amounts = self.posterior.problem.split(self.mean)[0]
        return {
            "parameters": self.mean,
            "concentration": amounts,
            "standardised": amounts / self.amount_sd,
            "signal": signal,
            "signal_spread": spread,
        }

    def initial_statistics(self) -> Statistics:
        return self._publish(self.initial_signal, torch.zeros_like(self.posterior.problem.spacing))

    def _reshape_proposals(self, linear: Linearisation, noise_precision: Tensor) -> None:
        _, local, common = linear.problem.split(self.posterior.prior.precision)
        theta = noise_precision[:, None, None]
        self.local_steps = _proposal_factor(linear.local * linear.scale[..., None], theta[..., None], local)
        self.common_steps = _proposal_factor(linear.shared, theta, common)

    def _newton_move(self, linear: Linearisation, expected: Statistics) -> Statistics:
        """The templates' half of the joint move. The wavelets' next update is the other half."""
        theta = expected["noise_precision"]
        self.mean, _ = collapsed_step(self.posterior, linear, expected["shrinkage"], theta[:, None])
        self.position = self.mean.clone()
        return self._publish(metabolite_signal(linear.problem, self.mean), torch.zeros_like(theta))

    def update(self, expected: Statistics, step: Step) -> Statistics:
        problem, noise_precision = self.posterior.problem, expected["noise_precision"]
        reshapes = step.iteration == 0 or (step.burn_in and step.iteration % RESHAPE_EVERY == 0)
        jumps = self.accelerate and step.burn_in
        if reshapes or jumps:
            linear = Linearisation(problem, self.mean)
            if reshapes:
                self._reshape_proposals(linear, noise_precision)
            if jumps:
                return self._newton_move(linear, expected)
        target = problem.data - problem.transform.inverse(expected["wavelet"])
        scale = self.log_scale.exp()[..., None, None]
        # A move of the line shape costs as much as a sweep, and Newton steps have already found its mode.
        shape_moves = 1 if self.accelerate else step.size
        proposals = Proposals(self.local_steps * scale[:, :-1], self.common_steps * scale[:, -1], shape_moves)
        self.position, self.mean, residual, square, accepted = template_sweeps(
            problem,
            self.posterior.prior,
            windows_at(problem, self.position),
            self.position,
            target,
            noise_precision,
            proposals,
            step,
        )
        if step.burn_in:
            self.log_scale = self.log_scale + robbins_monro(accepted - TARGET_ACCEPTANCE, step.iteration)
        return self._publish(target - residual, (square - residual.square().sum(1)).clamp_min(0))

    def draw(self, current: Statistics, step: Step) -> Statistics:
        self.position = slide_along_ridges(
            self.posterior.problem, self.posterior.prior, self.position, step.generator
        )
        return self.update(current, step._replace(size=1))
