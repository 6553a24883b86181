"""When to stop a noisy fixed-point iteration."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mccavi.factors import Statistics
from torch_mccavi.factors.base import squared
from torch_mccavi.inference.schedules import require_at_least


class Verdict(NamedTuple):
    """Boolean tensors of the model's batch shape."""

    converged: Tensor
    far_off: Tensor
    """Drifting so fast that the average so far is better thrown away."""


@dataclass(frozen=True, kw_only=True)
class StoppingRule:
    """Converged when the average since burn-in is both steady and precise.

    Steady: the two halves of the trace differ by no more than Monte Carlo noise explains, or than
    the allowance. Precise: the average's standard error is within the allowance (as a root mean
    square over the elements of a statistic). The allowance is `atol` plus `tolerance` standard
    deviations of the factor if `NAME_squared` is published, and plus `rtol` of the mean if not.
    """

    tolerance: float = 0.05
    rtol: float = 0.005
    atol: float = 0.0
    min_iterations: int = 20
    """Counted from the end of burn-in."""
    monitor: tuple[str, ...] | None = None
    """The statistics to watch; by default all that are traced."""

    def __post_init__(self) -> None:
        require_at_least(0, tolerance=self.tolerance, rtol=self.rtol, atol=self.atol)
        require_at_least(4, min_iterations=self.min_iterations)

    def __call__(self, traces: Statistics, averages: Statistics, batch_shape: torch.Size) -> Verdict:
        """Judge `traces`, which start at the end of burn-in."""
        settled, far_off = [], []
        for name in self.monitor or traces:
            trace = traces[name].reshape(len(traces[name]), *batch_shape, -1)
            allowance = self._allowance(name, averages).reshape(trace.shape[1:])
            drift, error = _drift_and_error(trace)
            drift, error = drift / allowance, error / allowance
            typical_error = error.square().mean(-1, keepdim=True).sqrt()
            # The more elements are watched, the larger the largest drift that chance gives. A short
            # trace tells its own error poorly, so none is taken to be below the typical one.
            chance = 2 * error.maximum(typical_error) * (2.5 + math.sqrt(2 * math.log(trace.shape[-1])))
            settled.append(((drift <= chance.clamp(min=1)) & (typical_error <= 1)).all(-1))
            far_off.append((drift > (1.5 * chance).clamp(min=10)).any(-1))
        return Verdict(torch.stack(settled).all(0), torch.stack(far_off).any(0))

    def _allowance(self, name: str, averages: Statistics) -> Tensor:
        mean = averages[name]
        limits = torch.finfo(mean.dtype)
        floor = self.atol + limits.tiny + 16 * limits.eps * mean.abs()
        if squared(name) not in averages:
            return floor + self.rtol * mean.abs()
        variance = (averages[squared(name)] - mean.square()).maximum(limits.eps * mean.square())
        return floor + self.tolerance * variance.sqrt()


def _drift_and_error(trace: Tensor) -> tuple[Tensor, Tensor]:
    """The gap between the halves of a trace, and the standard error of its mean as an AR(1) process."""
    half = len(trace) // 2
    halves = trace.narrow(0, len(trace) - 2 * half, 2 * half).unflatten(0, (2, half))
    means = halves.mean(1, keepdim=True)
    residual = halves - means
    variance = residual.square().mean((0, 1)) * half / (half - 1)
    lagged = (residual.narrow(1, 1, half - 1) * residual.narrow(1, 0, half - 1)).mean((0, 1))
    # A short trace understates its autocorrelation by about 1 / length.
    correlation = ((lagged / variance).nan_to_num(0.0) + 1 / half).clamp(0.0, 0.95)
    error = (variance * (1 + correlation) / (1 - correlation) / (2 * half)).sqrt()
    return means.diff(dim=0).abs().reshape(error.shape), error
