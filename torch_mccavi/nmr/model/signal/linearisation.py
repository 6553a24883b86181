"""The templates and their Jacobian at one value of the parameters."""

import torch
from torch import Tensor

from torch_mccavi.nmr.model.bases.layout import AREA, PER_MULTIPLET
from torch_mccavi.nmr.model.compiled import curves as kernels
from torch_mccavi.nmr.model.compiled.views import arrays, batched
from torch_mccavi.nmr.model.setup.problem import Problem
from torch_mccavi.nmr.model.signal.templates import add_rows, derivatives, windows_at


class Linearisation:
    """The Jacobian's column for a local parameter is its row of `local` times its `scale`. That for an
    amount is the sum of its multiplets' `AREA` rows, each times its `area`. `shared` holds the rest.

    Vectors over the parameters are float64 whatever the data's type: an amount and its multiplets' areas are
    nearly collinear.
    """

    def __init__(self, problem: Problem, parameters: Tensor) -> None:
        self.problem, self.parameters = problem, parameters
        self.windows = windows_at(problem, parameters)
        amounts, local, _ = problem.split(parameters)
        amounts, area = amounts.gather(1, problem.owner), 1 + local[..., AREA]
        amplitude = amounts * area
        self.local, self.shared = derivatives(problem, parameters, self.windows, amplitude)
        self.curves = amplitude[..., None] * self.local[:, :, AREA]
        self.signal = self.windows.assemble(self.curves)
        self.area = area.double()
        self.scale = torch.stack([amounts, *[amplitude] * (PER_MULTIPLET - 1)], 2).double()

    def push_forward(self, change: Tensor) -> Tensor:
        """How the signal moves, (B, K, n), under each of K small changes (B, K, P)."""
        amounts, local, common = self.problem.split(change)
        owner = self.problem.owner[:, None].expand(-1, change.shape[1], -1)
        local = local * self.scale[:, None]
        local[..., AREA] += amounts.gather(2, owner) * self.area[:, None]
        if self.problem.compiled:
            return batched(
                kernels.combine(*arrays(self.windows.start, self.local, local, common @ self.shared))
            )
        # With the changes last, whole rows are added at once and nothing large is transposed.
        curves = (self.local.mT @ local.to(self.local.dtype).permute(0, 2, 3, 1)).flatten(1, 2)
        moved = add_rows(curves, self.windows.points, self.shared.shape[2]).mT
        return (common.to(self.local.dtype) @ self.shared).add_(moved)

    def pull_back(self, gradients: Tensor) -> Tensor:
        """The gradients (B, K, P) by the parameters, from K gradients (B, K, n) by the signal."""
        problem, count = self.problem, gradients.shape[1]
        if problem.compiled:
            local = batched(kernels.project(*arrays(self.windows.start, self.local, gradients)))
        else:
            cut = gradients.gather(2, self.windows.points[:, None].expand(-1, count, -1))
            local = (self.local @ cut.unflatten(2, (problem.multiplets, -1)).permute(0, 2, 3, 1)).double()
        amounts = add_rows(local[:, :, AREA] * self.area[..., None], problem.owner, problem.metabolites)
        shared = (self.shared @ gradients.mT).double()
        return torch.cat([amounts, (local * self.scale[..., None]).flatten(1, 2), shared], 1).mT
