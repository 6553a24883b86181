"""Linear algebra with the template parameters' posterior precision: a curvature plus the prior's diagonal."""

import torch
from torch import Tensor

from torch_mccavi.nmr.model.backends import has_twin
from torch_mccavi.nmr.model.setup.problem import Problem


def _with_jitter(curvature: Tensor, prior_precision: Tensor) -> Tensor:
    return prior_precision + 1e-10 * curvature.diagonal(dim1=-2, dim2=-1)


def factorise(curvature: Tensor, prior_precision: Tensor) -> Tensor:
    """The Cholesky factor."""
    return torch.linalg.cholesky_ex(curvature + torch.diag_embed(_with_jitter(curvature, prior_precision))).L


@has_twin
def _solve(problem: Problem, matrix: Tensor, diagonal: Tensor, vector: Tensor) -> Tensor:
    factor = torch.linalg.cholesky_ex(matrix + torch.diag_embed(diagonal)).L
    return torch.cholesky_solve(vector[..., None], factor)[..., 0]


@has_twin
def _inverse_diagonal(problem: Problem, matrix: Tensor, diagonal: Tensor) -> Tensor:
    covariance = torch.cholesky_inverse(torch.linalg.cholesky_ex(matrix + torch.diag_embed(diagonal)).L)
    return covariance.diagonal(dim1=1, dim2=2).to(problem.data.dtype)


def solve(problem: Problem, curvature: Tensor, prior_precision: Tensor, gradient: Tensor) -> Tensor:
    return _solve(problem, curvature, _with_jitter(curvature, prior_precision), gradient)


def variances(problem: Problem, curvature: Tensor, prior_precision: Tensor) -> Tensor:
    """The diagonal of the inverse, in the data's type."""
    return _inverse_diagonal(problem, curvature, _with_jitter(curvature, prior_precision))
