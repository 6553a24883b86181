"""Linear algebra with the template parameters' posterior precision: a curvature plus the prior's diagonal."""

import torch
from torch import Tensor

from torch_mccavi.nmr.model.compiled import bridge
from torch_mccavi.nmr.model.problem import Problem


def _steadied(curvature: Tensor, prior_precision: Tensor) -> Tensor:
    return prior_precision + 1e-10 * curvature.diagonal(dim1=-2, dim2=-1)


def factorise(curvature: Tensor, prior_precision: Tensor) -> Tensor:
    """The Cholesky factor."""
    return torch.linalg.cholesky_ex(curvature + torch.diag_embed(_steadied(curvature, prior_precision))).L


def solve(problem: Problem, curvature: Tensor, prior_precision: Tensor, gradient: Tensor) -> Tensor:
    if problem.compiled:
        return bridge.solve(problem, curvature, _steadied(curvature, prior_precision), gradient)
    return torch.cholesky_solve(gradient[..., None], factorise(curvature, prior_precision))[..., 0]


def variances(problem: Problem, curvature: Tensor, prior_precision: Tensor) -> Tensor:
    """The diagonal of the inverse, in the data's type."""
    if problem.compiled:
        return bridge.inverse_diagonal(problem, curvature, _steadied(curvature, prior_precision))
    covariance = torch.cholesky_inverse(factorise(curvature, prior_precision))
    return covariance.diagonal(dim1=1, dim2=2).to(problem.data.dtype)
