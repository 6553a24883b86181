"""Hamiltonian Monte Carlo whose metric, step and duration are learned from all chains together."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mccavi.factors import Statistics
from torch_mccavi.inference.exact.chains import Chains
from torch_mccavi.inference.exact.moves.metric import Metric, fit_metric, fits_densely, widest_spread
from torch_mccavi.inference.exact.target import JointDensity
from torch_mccavi.inference.tracing.cost import SECONDS_AN_ELEMENT
from torch_mccavi.kernels.adaptation import robbins_monro
from torch_mccavi.kernels.hmc import DIVERGENCE
from torch_mccavi.kernels.vector import normal_like, uniform_like

FEW_DIMENSIONS = 12
_FIRST_MAX_STEPS, MAX_STEPS = 12, 128  # Of a trajectory, before and after its first tuning.
_ACCEPTANCE = 0.8


class Trajectory(NamedTuple):
    """The end of each chain's."""

    position: Tensor
    density: Tensor
    gradient: Tensor
    kinetic_gain: Tensor
    abandoned: Tensor | None = None
    """Which are rejected for a reason that a smaller step would remove."""


class AdaptiveHMC:
    """The leapfrog integrator with a jittered step, which Robbins-Monro steers to an acceptance rate.

    It moves the coordinates `index`, or all. Subclasses give the density.
    """

    def __init__(self, metric: Metric, size: int, index: Tensor | None = None) -> None:
        self.metric, self._index = metric, index
        self.step = size**-0.25  # The scaling that keeps the acceptance rate as the dimension grows.
        self.duration = math.pi / 2  # A quarter of an orbit, after which a Gaussian has forgotten its start.
        self.acceptance, self.max_steps, self._adaptations = _ACCEPTANCE, _FIRST_MAX_STEPS, 0
        self.reset_counts()

    def reset_counts(self) -> None:
        self._trajectories = self._divergent = self._discontinuous = 0

    @property
    def divergent_share(self) -> float:
        return self._divergent / max(self._trajectories, 1)

    @property
    def discontinuous_share(self) -> float:
        """Of trajectories that were rejected for crossing a jump in the density."""
        return self._discontinuous / max(self._trajectories, 1)

    def _value_and_gradient(self, position: Tensor, held: Statistics) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def _inner_gradient(self, position: Tensor, held: Statistics) -> Tensor:
        return self._value_and_gradient(position, held)[1]

    def _velocity(self, momentum: Tensor) -> Tensor:
        return self.metric.velocity(momentum)

    def _own(self, vector: Tensor) -> Tensor:
        return vector if self._index is None else vector.index_select(-1, self._index)

    def _shifted(self, position: Tensor, step: Tensor, velocity: Tensor) -> Tensor:
        if self._index is None:
            return torch.addcmul(position, step, velocity)
        return position.index_add(-1, self._index, step * velocity)

    def _trajectory(self, chains: Chains, step: Tensor, steps: int, generator: torch.Generator) -> Trajectory:
        assert chains.gradient is not None
        position, white = chains.position, normal_like(self._own(chains.position), generator)
        momentum = self.metric.stretch(white, -1) / self.metric.scale + step / 2 * self._own(chains.gradient)
        for index in range(steps):
            if index:
                momentum.addcmul_(step, self._own(self._inner_gradient(position, chains.held)))
            position = self._shifted(position, step, self._velocity(momentum))
        density, gradient = self._value_and_gradient(position, chains.held)
        final = self.metric.whiten_gradient(momentum + step / 2 * self._own(gradient))
        return Trajectory(position, density, gradient, (final.square() - white.square()).sum(-1) / 2)

    def move(self, chains: Chains, generator: torch.Generator, *, adapt: bool) -> None:
        if chains.gradient is None:
            chains.density, chains.gradient = self._value_and_gradient(chains.position, chains.held)
        # Random lengths break resonance, and some short steps let chains in and out of narrow regions.
        duration = self.duration * (1 + float(uniform_like(chains.density[0], generator)) / 2)
        steps = min(math.ceil(duration / self.step), self.max_steps)
        step = min(self.step, duration if adapt else duration / steps)
        jitter = uniform_like(chains.density, generator).pow(0.25).unsqueeze(-1)
        end = self._trajectory(chains, step * jitter, steps, generator)
        log_ratio = (end.density - chains.density - end.kinetic_gain).nan_to_num(-math.inf, -math.inf)
        failed = log_ratio < -DIVERGENCE
        if end.abandoned is not None:
            failed, log_ratio = failed & ~end.abandoned, log_ratio.masked_fill(end.abandoned, -math.inf)
        # The density fell without the momentum growing, so the trajectory crossed a discontinuity.
        jumped = failed & (end.kinetic_gain < DIVERGENCE / 10)
        probability = chains.accept(end.position, end.density, log_ratio, generator, end.gradient)
        self._trajectories += len(failed)
        self._divergent += int((failed & ~jumped).sum())
        self._discontinuous += int(jumped.sum())
        if adapt and not jumped.all():  # No step is small enough to avoid a discontinuity.
            self._adaptations += 1
            change = robbins_monro(float(probability[~jumped].mean()) - self.acceptance, self._adaptations)
            self.step = min(self.step * math.exp(change), 2)  # Leapfrog is unstable beyond 2 sds.


class JointHMC(AdaptiveHMC):
    """On the coordinates of `target` that are `movable`. The `chains` must know their gradient."""

    def __init__(self, target: JointDensity, movable: Tensor, chains: Chains) -> None:
        assert chains.gradient is not None
        metric = fit_metric(chains.position[:, movable], chains.gradient[:, movable])
        super().__init__(metric, target.size, None if movable.all() else movable.nonzero()[:, 0])
        self.target, self.lengthening = target, 1.0

    def _value_and_gradient(self, position: Tensor, held: Statistics) -> tuple[Tensor, Tensor]:
        self.target.budget.spent += position.numel() * SECONDS_AN_ELEMENT
        return self.target.value_and_gradient(position, held)

    def _global_directions(self, chains: Chains) -> Tensor | None:
        """The axis of each global variable, and its column of the Hessian.

        In a large hierarchy, these few directions hold all the strong correlations.
        """
        layout, device = self.target.layout, chains.position.device
        names = [name for name, shape in layout.shapes.items() if shape.numel() <= FEW_DIMENSIONS]
        indices = layout.mask(names, device).nonzero()[:, 0]
        if not 0 < len(indices) <= FEW_DIMENSIONS or self._index is not None:
            return None
        here, found = self.target.value_and_gradient(chains.position, chains.held)[1], []
        for axis in torch.nn.functional.one_hot(indices, layout.size).to(here):
            there = self.target.value_and_gradient(chains.position + axis * self.metric.scale, chains.held)[1]
            found += [axis, (there - here).mean(0)]
        return torch.stack(found)

    def refit(self, positions: Tensor, gradients: Tensor, chains: Chains) -> None:
        """Estimate the metric and duration from draws of shape (iterations, chains, size)."""
        self._adaptations = 0
        positions, gradients = self._own(positions), self._own(gradients)
        if not positions.numel():
            return
        dense = fits_densely(positions.shape[:2].numel(), positions.shape[2])
        span = None if dense else self._global_directions(chains)
        self.metric = fit_metric(positions.flatten(0, 1), gradients.flatten(0, 1), span)
        white = self.metric.whiten(positions.flatten(0, 1)).reshape(positions.shape)
        self.duration = math.pi / 2 * max(1.0, widest_spread(white)) * self.lengthening

    def lengthen(self) -> None:
        self.duration, self.lengthening = 2 * self.duration, 2 * self.lengthening
