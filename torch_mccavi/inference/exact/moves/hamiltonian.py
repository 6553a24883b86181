"""Hamiltonian Monte Carlo whose metric, step and duration are learned from all chains together."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mccavi.inference.exact.chains import Chains
from torch_mccavi.inference.exact.target import JointDensity
from torch_mccavi.kernels.vector import normal_like, uniform_like

_MAX_DENSE = 1000
_MAX_GLOBALS = 12
_ROUND_ENOUGH = 1.8  # A direction whose variance is within this factor of 1 needs no correction.
_DIVERGENCE = 1000.0
_SECONDS_AN_ELEMENT = 6e-9  # Of a leapfrog step's own arithmetic.
_POWER_STEPS = 8


class Metric(NamedTuple):
    """An offset is `scale` times standard noise that has been stretched along a few `axes`."""

    scale: Tensor
    axes: Tensor
    stretch: Tensor

    def _along_axes(self, vector: Tensor, stretch: Tensor) -> Tensor:
        if not len(stretch):
            return vector
        return torch.addmm(vector, vector @ self.axes * (stretch - 1), self.axes.T)

    def colour(self, white: Tensor) -> Tensor:
        return self._along_axes(white, self.stretch) * self.scale

    def colour_gradient(self, slope: Tensor) -> Tensor:
        return self._along_axes(slope * self.scale, self.stretch)

    def whiten(self, offset: Tensor) -> Tensor:
        return self._along_axes(offset / self.scale, 1 / self.stretch)

    @property
    def log_volume(self) -> float:
        return float(self.scale.log().sum() + self.stretch.log().sum())


def _fits_densely(count: int, size: int) -> bool:
    return 1 < size <= min(_MAX_DENSE, count // 2)


def fit_metric(positions: Tensor, slopes: Tensor, forces: Tensor | None = None) -> Metric:
    """The geometric mean of the positions' covariance and the inverse of the gradients'.

    For a Gaussian that is its covariance, even from draws that have not yet spread over it.
    With too few draws for all the correlations, it keeps those within the span of the rows of `forces`.
    """
    count, size = positions.shape
    positions, slopes = positions - positions.mean(0), slopes - slopes.mean(0)
    spread = positions.square().mean(0).sqrt()
    spread = spread.where(spread > 1e-12, 1 / slopes.abs().amax(0).clamp(min=10.0))
    # Between hard edges the density may be flat, and then only the spread says anything.
    scale = (spread / slopes.square().mean(0).sqrt().maximum(0.1 / spread)).sqrt()
    white, force, basis = positions / scale, slopes * scale, None
    if not _fits_densely(count, size):
        if forces is None or not _fits_densely(count, len(forces)):
            return Metric(scale, scale.new_zeros(size, 0), scale.new_zeros(0))
        basis = torch.linalg.qr((forces * scale).T).Q
        white, force, size = white @ basis, force @ basis, basis.shape[1]
    covariance = white.T @ white / count
    ridge = 1e-10 * torch.eye(size, dtype=scale.dtype, device=scale.device)
    spread_root = torch.linalg.cholesky_ex(covariance + ridge).L
    values, vectors = torch.linalg.eigh(
        ((force @ spread_root).T @ (force @ spread_root) / count).nan_to_num(0.0)
    )
    root = spread_root @ vectors * values.clamp(min=1e-4) ** -0.25
    variances, axes = torch.linalg.eigh((root @ root.T).nan_to_num(0.0))
    kept = variances.clamp(min=1e-10).log().abs() > math.log(_ROUND_ENOUGH)
    axes = axes if basis is None else basis @ axes
    return Metric(scale, axes[:, kept], variances[kept].clamp(min=1e-10).sqrt())


def _widest_spread(white: Tensor) -> float:
    """The largest sd of draws of shape (iterations, chains, size), in any direction.

    The direction comes from half of the chains and its spread from the rest, or noise would inflate it.
    """
    first, second = ((half - half.mean(1, keepdim=True)).flatten(0, 1) for half in white.chunk(2, 1))
    direction = first[0]
    for _ in range(_POWER_STEPS):
        direction = torch.nn.functional.normalize(first @ direction @ first, dim=0)
    one, other = first.square().mean(0), second.square().mean(0)
    along_an_axis = (one[other.argmax()] + other[one.argmax()]) / 2
    return float((second @ direction).square().mean().maximum(along_an_axis).sqrt().nan_to_num(1.0))


class Trajectory(NamedTuple):
    """Where each chain's ends."""

    position: Tensor
    density: Tensor
    slope: Tensor
    gained: Tensor
    """In kinetic energy."""
    lost: Tensor | None = None
    """Which are rejected for a reason that a smaller step would remove."""


class Hamiltonian:
    """It changes the coordinates that are `movable`. The `chains` must know their gradient."""

    def __init__(self, target: JointDensity, movable: Tensor, chains: Chains) -> None:
        assert chains.slope is not None
        self.target, self._index = target, None if movable.all() else movable.nonzero()[:, 0]
        self.metric = fit_metric(self._own(chains.position), self._own(chains.slope))
        self.step = 0.7 * max(len(self.metric.scale), 1) ** -0.25
        self.duration = math.pi / 2  # A quarter of an orbit, after which a Gaussian has forgotten its start.
        self.lengthening = 1.0
        self.acceptance = 0.8
        self.max_steps = 12
        self.edge_share = 0.0
        """Of trajectories that lately ended beyond a hard edge."""
        self.divergent: list[float] = []
        """The share of divergent trajectories in each iteration since adaptation ended."""
        self._shortening = 1.0

    def _own(self, vector: Tensor) -> Tensor:
        return vector if self._index is None else vector.index_select(-1, self._index)

    def _shifted(self, position: Tensor, step: Tensor, velocity: Tensor) -> Tensor:
        if self._index is None:
            return torch.addcmul(position, step, velocity)
        return position.index_add(-1, self._index, step * velocity)

    def _global_forces(self, chains: Chains) -> Tensor | None:
        """The axis of each global variable, and how the gradient changes along it.

        In a large hierarchy, these few directions hold all the strong correlations.
        """
        size = chains.position.shape[1]
        places = self.target.split(torch.arange(size, device=chains.position.device)).values()
        indices = [
            index for each in places if each.numel() <= _MAX_GLOBALS for index in each.flatten().tolist()
        ]
        if not 0 < len(indices) <= _MAX_GLOBALS or self._index is not None:
            return None
        here, found = self.target.slope(chains.position, chains.held)[1], []
        for index in indices:
            axis = (torch.arange(size, device=here.device) == index).to(here.dtype)
            there = self.target.slope(chains.position + axis * self.metric.scale, chains.held)[1]
            found += [axis, (there - here).mean(0)]
        return torch.stack(found)

    def refit(self, positions: Tensor, slopes: Tensor, chains: Chains) -> None:
        """Both have shape (iterations, chains, size)."""
        positions, slopes = self._own(positions), self._own(slopes)
        dense = _fits_densely(positions.shape[:2].numel(), positions.shape[2])
        forces = None if dense else self._global_forces(chains)
        self.metric = fit_metric(positions.flatten(0, 1), slopes.flatten(0, 1), forces)
        white = self.metric.whiten(positions.flatten(0, 1)).reshape(positions.shape)
        self.duration = math.pi / 2 * max(1.0, _widest_spread(white))

    def move(self, chains: Chains, generator: torch.Generator, *, adapt: bool) -> None:
        if chains.slope is None:
            chains.density, chains.slope = self.target.slope(chains.position, chains.held)
        duration = self.duration * self.lengthening * self._shortening
        # Random lengths break resonance, and some short steps let chains in and out of narrow regions.
        wanted = duration * (0.7 + 0.9 * float(uniform_like(chains.density[0], generator)))
        steps = min(math.ceil(wanted / self.step), self.max_steps)
        jitter = 1.15 * uniform_like(chains.density, generator).pow(0.25).unsqueeze(-1)
        step = min(self.step, wanted) * jitter
        position, density, slope, gained, lost = self._trajectory(chains, step, steps, generator)
        self.target.budget.spent += steps * position.numel() * _SECONDS_AN_ELEMENT
        log_ratio = density - chains.density - gained
        failed = ~(log_ratio > -_DIVERGENCE)
        if lost is not None:
            failed, log_ratio = failed & ~lost, log_ratio.masked_fill(lost, -math.inf)
        # It crossed a discontinuity, where the gradient gave no warning.
        at_edge = failed & (gained < _DIVERGENCE / 10)
        probability = chains.accept(position, density, log_ratio, generator, slope)
        if adapt:
            self._adapt(probability, at_edge)
        else:
            self.divergent.append(float((failed & ~at_edge).double().mean()))

    def _trajectory(self, chains: Chains, step: Tensor, steps: int, generator: torch.Generator) -> Trajectory:
        assert chains.slope is not None
        momentum = normal_like(self._own(chains.position), generator)
        kinetic = 0.5 * momentum.square().sum(-1)
        position, density, slope = chains.position, chains.density, chains.slope
        for index in range(steps):
            momentum.addcmul_(
                step, self.metric.colour_gradient(self._own(slope)), value=1.0 if index else 0.5
            )
            position = self._shifted(position, step, self.metric.colour(momentum))
            density, slope = self.target.slope(position, chains.held)
        momentum.addcmul_(step, self.metric.colour_gradient(self._own(slope)), value=0.5)
        return Trajectory(position, density, slope, 0.5 * momentum.square().sum(-1) - kinetic)

    def _adapt(self, probability: Tensor, at_edge: Tensor) -> None:
        """No step is small enough to miss an edge, but a shorter trajectory may be."""
        share = float(at_edge.double().mean())
        self.edge_share += 0.2 * (share - self.edge_share)
        self._shortening = min(1.0, max(1e-3, self._shortening * math.exp(0.45 - share)))
        if share < 1:
            accepted = float(probability[~at_edge].mean())
            self.step = min(
                2.0, self.step * (0.3 if accepted < 0.1 else math.exp(accepted - self.acceptance))
            )
