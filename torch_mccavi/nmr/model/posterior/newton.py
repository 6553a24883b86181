"""Gauss-Newton steps for the template parameters, with the wavelets integrated out."""

import torch
from torch import Tensor

from torch_mccavi.nmr.model.backends import has_twin
from torch_mccavi.nmr.model.bases.layout import AREA, PER_MULTIPLET, SHIFT, WIDTH
from torch_mccavi.nmr.model.posterior.cholesky import solve
from torch_mccavi.nmr.model.posterior.priors import Prior
from torch_mccavi.nmr.model.setup.problem import Problem
from torch_mccavi.nmr.model.signal.templates import add_rows, amplitudes, derivatives, take

LARGEST_LOCAL_STEP = (0.3, 0.7, 0.2, 0.15, 0.02, 0.25)
"""The shift's is in half widths."""
LARGEST_COMMON_STEP = 0.2


@has_twin
def gram(problem: Problem, local: Tensor, wide: Tensor, weight: Tensor) -> Tensor:
    """Weighted products of windowed columns (B, U, PER_MULTIPLET, L), followed by whole ones (B, K, n)."""
    spectra, count, _, length = local.shape
    weighted = local * problem.windows(weight)[:, :, None]
    first, second = problem.pairs.unbind(-1)
    moved = take(problem.window, first) - take(problem.window[..., :1], second)
    shared = (moved >= 0) & (moved < length)
    aligned = take(local, second).gather(
        3, moved.clamp(0, length - 1)[:, :, None].expand(-1, -1, PER_MULTIPLET, -1)
    )
    blocks = take(weighted, first) @ (aligned * shared[:, :, None]).mT
    blocks = blocks * (1 - 0.5 * (first == second).to(blocks.dtype))[..., None, None]
    upper = add_rows(blocks, first * count + second, count**2).unflatten(1, (count, count))
    upper = upper.transpose(2, 3).reshape(spectra, count * PER_MULTIPLET, -1)
    wide_windows = take(wide.mT, problem.window.flatten(1)).unflatten(1, (count, length))
    cross = (weighted @ wide_windows).flatten(1, 2)
    corner = (wide * weight[:, None]) @ wide.mT
    return torch.cat([torch.cat([upper + upper.mT, cross], 2), torch.cat([cross.mT, corner], 2)], 1)


class Linearisation:
    """The templates and their Jacobian at one value of the parameters.

    Matrices over the parameters are float64 whatever the data's type: an amount and its multiplets' areas
    are nearly collinear.
    """

    def __init__(self, problem: Problem, parameters: Tensor) -> None:
        self.problem = problem
        self.parameters = parameters
        self.local, wide = derivatives(problem, parameters, amplitudes(problem, parameters))
        self.signal, self.wide = wide[:, 0], wide[:, 1:]
        amounts, local, _ = problem.split(parameters)
        self._area = (1 + local[..., AREA]).double()
        self._scale = amplitudes(problem, parameters).double()[..., None].repeat(1, 1, PER_MULTIPLET)
        self._scale[..., AREA] = amounts.gather(1, problem.owner)

    def _to_parameters(self, columns: Tensor) -> Tensor:
        """The chain rule along axis 1 of (B, columns, K), from `local` and `wide` to the parameters."""
        problem, edge = self.problem, self.problem.multiplets * PER_MULTIPLET
        columns = columns.double()
        unit = columns[:, :edge].unflatten(1, (-1, PER_MULTIPLET))
        local = unit * self._scale[..., None]
        amounts = add_rows(unit[:, :, AREA] * self._area[..., None], problem.owner, problem.metabolites)
        width = local[:, :, WIDTH].sum(1, keepdim=True)
        return torch.cat([amounts, local.flatten(1, 2), width, columns[:, edge:]], 1)

    def _to_columns(self, change: Tensor) -> tuple[Tensor, Tensor]:
        amounts, local, common = self.problem.split(change)
        local = local * self._scale[:, None]
        local[..., AREA] += (
            amounts.gather(2, self.problem.owner[:, None].expand(-1, change.shape[1], -1))
            * self._area[:, None]
        )
        local[..., WIDTH] += common[..., :1] * self._scale[:, None, :, WIDTH]
        return local.to(self.local.dtype), common[..., 1:].to(self.local.dtype)

    def push_forward(self, change: Tensor) -> Tensor:
        """How the signal moves, (B, K, n), under each of K small changes (B, K, P)."""
        local, terms = self._to_columns(change)
        windows = (local.transpose(1, 2) @ self.local).transpose(1, 2).flatten(2)
        index = self.problem.window.flatten(1)[:, None].expand_as(windows)
        return (terms @ self.wide).scatter_add(2, index, windows)

    def pull_back(self, force: Tensor) -> Tensor:
        """The gradient by the parameters, from the gradient (B, n) by the signal."""
        local = self.local @ self.problem.windows(force)[..., None]
        return self._to_parameters(torch.cat([local.flatten(1, 2), self.wide @ force[..., None]], 1))[..., 0]

    def curvature(self, coefficient_weight: Tensor | None, point_weight: Tensor | None = None) -> Tensor:
        """JᵀΛJ for a weight on each wavelet coefficient, plus the same for a weight on each point."""
        problem, parts = self.problem, []
        if coefficient_weight is not None:
            local, wide = (
                problem.transform.forward_window(self.local, problem.extent),
                problem.transform.forward(self.wide),
            )
            parts.append(gram(problem, local, wide, coefficient_weight))
        if point_weight is not None:
            parts.append(gram(problem, self.local, self.wide, point_weight))
        return self._to_parameters(self._to_parameters(sum(parts[1:], parts[0])).mT)


def newton_step(
    problem: Problem, prior: Prior, parameters: Tensor, gradient: Tensor, curvature: Tensor
) -> Tensor:
    """The new parameters, given the log likelihood's gradient and curvature."""
    gradient = gradient - prior.precision * (parameters - prior.mean)
    held = torch.where(gradient < 0, parameters <= prior.lower, parameters >= prior.upper)
    stiffness = prior.precision + 1e6 * held * (curvature.diagonal(dim1=1, dim2=2) + prior.precision)
    step = solve(problem, curvature, stiffness, gradient)
    amounts, local, common = problem.split(step.nan_to_num(0.0, 0.0, 0.0).to(parameters.dtype))
    largest = torch.stack([torch.full_like(problem.half_width, size) for size in LARGEST_LOCAL_STEP], 1)
    largest[:, SHIFT] *= problem.split(parameters)[2][:, 0].exp()
    local = local.clamp(-largest[:, None], largest[:, None])
    common = common / (common[:, :3].abs().amax(1, keepdim=True) / LARGEST_COMMON_STEP).clamp_min(1)
    return prior.clamp(parameters + problem.join(amounts, local, common))
