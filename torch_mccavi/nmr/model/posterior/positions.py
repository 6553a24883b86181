"""Where each multiplet is expected: within the library's limits, or more narrowly after a cohort.

A cohort gives each multiplet a usual shift, and loadings on a few factors by which all shifts move together.
The spectrum's own factor scores are estimated from the multiplets that have been placed so far.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_mccavi.nmr.model.setup.problem import Problem

LIMIT_IN_SD = 3.0
LEAST_LIMIT_HZ = 1e-4
DEGREES = 4.0
"""Of every Student-t prior. A shift's has heavy tails, so that a clear match near its limit still wins."""
OUTLIER_SHARE = 0.03
"""The chance that a multiplet ignores its cohort and lies anywhere that the library allows."""
SCORE_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class Positions:
    """Shifts in Hz, each (B, U) but for the loadings (B, U, K)."""

    library_sd: Tensor
    learned: Tensor | None
    """None without a cohort."""
    usual: Tensor
    own_sd: Tensor
    loadings: Tensor
    mean: Tensor
    """Given the scores, as `sd` is."""
    sd: Tensor

    def log_density(self, shift: Tensor, owner: Tensor | None = None) -> Tensor:
        """Up to a constant, for shifts (B, N, K) of the multiplets `owner` (B, N), or of each in turn."""

        def column(values: Tensor) -> Tensor:
            return (values if owner is None else values.gather(1, owner))[..., None]

        def student(distance: Tensor, sd: Tensor) -> Tensor:
            return -(DEGREES + 1) / 2 * ((distance / sd).square() / DEGREES).log1p() - sd.log()

        library = student(shift, column(self.library_sd))
        if self.learned is None:
            return library
        cohort = student(shift - column(self.mean), column(self.sd))
        mixed = torch.logaddexp(cohort + math.log1p(-OUTLIER_SHARE), library + math.log(OUTLIER_SHARE))
        return torch.where(column(self.learned), mixed, library)

    def log_peak(self) -> Tensor:
        return self.log_density(self.mean[..., None])[..., 0]

    def variance_at(self, shift: Tensor) -> Tensor:
        """Of the normal that stands in for the prior near `shift`, so that an outlier is not pulled back."""
        assert self.learned is not None
        widened = (DEGREES * self.sd.square() + (shift - self.mean).square()) / (DEGREES + 1)
        return torch.where(self.learned, widened, self.library_sd.square())

    def given(self, shift: Tensor, variance: Tensor) -> "Positions":
        """Update the scores from fitted shifts and their variances, which are infinite where none is seen."""
        assert self.learned is not None
        loadings, noise = self.loadings, self.own_sd.square() + variance
        identity = torch.eye(loadings.shape[2], dtype=shift.dtype, device=shift.device)
        mean, sd = self.usual, (self.own_sd.square() + loadings.square().sum(2)).sqrt()
        for _ in range(SCORE_ROUNDS):
            weight = (DEGREES + 1) / (DEGREES + (shift - mean).square() / (sd.square() + variance)) / noise
            weighted = loadings * (weight * self.learned)[..., None]
            covariance = torch.linalg.inv_ex(identity + loadings.mT @ weighted).inverse
            gain = loadings @ covariance
            fitted = (gain @ (weighted.mT @ (shift - self.usual)[..., None]))[..., 0]
            # Each multiplet is predicted from the others alone, or a wrong place would confirm itself.
            leverage = (gain * weighted).sum(2)
            mean = self.usual + (fitted - leverage * (shift - self.usual)) / (1 - leverage)
            sd = (self.own_sd.square() + (gain * loadings).sum(2) / (1 - leverage)).sqrt()
        return replace(self, mean=mean, sd=sd)


def library_positions(problem: Problem) -> Positions:
    sd, zero = problem.max_shift.clamp_min(LEAST_LIMIT_HZ) / LIMIT_IN_SD, torch.zeros_like(problem.max_shift)
    return Positions(sd, None, zero, sd, zero[..., None], zero, sd)


def initial_positions(problem: Problem) -> Positions:
    if not any(problem.layout.with_cohort):
        return library_positions(problem)
    library_sd = library_positions(problem).sd
    table = problem.learned_positions
    usual, own_sd, loadings = table[..., 0], table[..., 1], table[..., 2:]
    learned = own_sd > 0
    own_sd = torch.where(learned, own_sd, library_sd)
    sd = (own_sd.square() + loadings.square().sum(2)).sqrt()
    return Positions(library_sd, learned, usual, own_sd, loadings, usual, sd)
