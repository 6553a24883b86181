"""When to stop a noisy fixed-point iteration."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mccavi.factors import Statistics
from torch_mccavi.factors.base import squared
from torch_mccavi.inference.arguments import require_at_least

_FAR = 5  # A drift of so many allowances restarts the average.
_BATCHES = 5  # For the method of batch means.


class Verdict(NamedTuple):
    """Boolean tensors of the model's batch shape."""

    converged: Tensor
    drifting: Tensor
    """Drifting so fast that the average so far is better thrown away."""


@dataclass(frozen=True, kw_only=True)
class StoppingRule:
    """Converged when the average since burn-in is both steady and precise.

    Steady: the two halves of the trace differ by no more than Monte Carlo noise explains, or than
    the allowance. Precise: the average's standard error is within the allowance (as a root mean
    square over the elements of a statistic).

    Args:
        tolerance: The allowance in standard deviations of the factor, where `NAME_squared` is published.
        rtol: The allowance as a share of the mean, where it is not.
        atol: Added to either allowance.
        min_iterations: The fewest iterations after burn-in.
        monitor: The statistics to watch; by default all that are traced.

    Raises:
        InputError: If a tolerance is negative, or `min_iterations` is below 4.
    """

    tolerance: float = 0.05
    rtol: float = 0.005
    atol: float = 0.0
    min_iterations: int = 20
    monitor: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        require_at_least(0, tolerance=self.tolerance, rtol=self.rtol, atol=self.atol)
        require_at_least(4, min_iterations=self.min_iterations)

    def __call__(self, traces: Statistics, averages: Statistics, batch_shape: torch.Size) -> Verdict:
        """Judge `traces`, which start at the end of burn-in."""
        settled, drifting = [], []
        for name in self.monitor or traces:
            trace = traces[name].reshape(len(traces[name]), *batch_shape, -1)
            allowance = self._allowance(name, averages).reshape(trace.shape[1:])
            half = len(trace) // 2
            halves = trace.narrow(0, len(trace) - 2 * half, 2 * half).unflatten(0, (2, half))
            drift = halves.mean(1).diff(dim=0).abs().reshape(allowance.shape) / allowance
            precise = (_standard_error(halves) / allowance).square().mean(-1) <= 1
            # A transient in the first half would pass for noise, so the second half sets the scale.
            chance = _by_chance(_standard_error(halves.narrow(0, 1, 1)) / allowance)
            settled.append(precise & (drift <= chance.clamp(min=1)).all(-1))
            drifting.append((drift > (1.5 * chance).clamp(min=_FAR)).any(-1))
        return Verdict(torch.stack(settled).all(0), torch.stack(drifting).any(0))

    def _allowance(self, name: str, averages: Statistics) -> Tensor:
        mean = averages[name]
        limits = torch.finfo(mean.dtype)
        floor = self.atol + limits.tiny + 16 * limits.eps * mean.abs()
        if squared(name) not in averages:
            return floor + self.rtol * mean.abs()
        variance = (averages[squared(name)] - mean.square()).maximum(limits.eps * mean.square())
        return floor + self.tolerance * variance.sqrt()


def _by_chance(error: Tensor) -> Tensor:
    """The largest gap that noise gives between two means with this error; it grows with their number."""
    # A short trace tells its own error poorly, so none is taken to be below the typical one.
    typical = error.square().mean(-1, keepdim=True).sqrt()
    return math.sqrt(2) * error.maximum(typical) * (2.5 + math.sqrt(2 * math.log(error.shape[-1])))


def _standard_error(segments: Tensor) -> Tensor:
    """Of the mean of autocorrelated traces of shape (segments, iterations, ...), each about its own mean."""
    count, length = segments.shape[:2]
    residual = segments - segments.mean(1, keepdim=True)
    variance = residual.square().mean((0, 1)) * length / (length - 1)
    lagged = (residual.narrow(1, 1, length - 1) * residual.narrow(1, 0, length - 1)).mean((0, 1))
    observed = (lagged / variance).nan_to_num(0.0)
    correlation = (observed + (1 + 3 * observed) / length).clamp(0.0, 0.95)  # A short trace understates it.
    squared_error = variance * (1 + correlation) / (1 - correlation) / (count * length)
    # Batch means also see a slow drift, which fast noise hides from the lag-one autocorrelation.
    if length >= 10 * _BATCHES:
        batches = residual.narrow(1, 0, length - length % _BATCHES).unflatten(1, (_BATCHES, -1)).mean(2)
        squared_error = squared_error.maximum(batches.var(1).mean(0) / (count * _BATCHES))
    return squared_error.sqrt()
