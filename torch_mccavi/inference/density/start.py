"""A rough Gaussian fit in unconstrained space, from which chains start and blocks are judged."""

import math
import sys
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_mccavi.factors import Statistics
from torch_mccavi.inference.density.barrier import barrier, barrier_mode, is_inside
from torch_mccavi.inference.density.layout import Layout
from torch_mccavi.inference.density.log_joint import LogJoint
from torch_mccavi.inference.density.optimise import ROUGH_GAIN
from torch_mccavi.inference.density.scales import FIRST_SCALE, HALVINGS, shrink_until_valid
from torch_mccavi.kernels.adaptation import MAX_DENSE
from torch_mccavi.kernels.vector import uniform_like

_PAIRS = 6  # Antithetic pairs of draws.
_ROUNDS, _EVALUATIONS_A_ROUND = 8, 40
_REFUSAL = 1e3  # Added to the loss where it is not finite. Infinity would end the line search.
_OFFSETS_AT_ONCE = 16


class GaussianStart(NamedTuple):
    """Independent Gaussians. A discrete variable is uniform over its `ranges`, if it has any, or fixed."""

    loc: dict[str, Tensor]
    scale: dict[str, Tensor]
    ranges: Statistics
    gradient: "Gradient | None" = None
    """In all the continuous variables. None if the fit found no point of finite density."""
    constrained: LogJoint | None = None
    """The model, if it has constraints. Draws beyond them are pulled toward `loc`, which is inside."""

    @property
    def fitted(self) -> bool:
        return self.gradient is not None

    def draw(self, count: int, generator: torch.Generator) -> dict[str, Tensor]:
        draws = {}
        for name, loc in self.loc.items():
            shape = (count, *loc.shape)
            if name in self.ranges:
                low, high = self.ranges[name]
                draws[name] = low + ((high - low + 1) * uniform_like(loc.expand(shape), generator)).floor()
            else:
                noise = torch.randn(shape, dtype=loc.dtype, device=loc.device, generator=generator)
                draws[name] = loc + self.scale[name] * noise
        if (joint := self.constrained) and joint.region:
            shrink_until_valid(draws, {x: self.loc[x] for x in joint.region.names}, partial(is_inside, joint))
        return draws


def _spread_discrete(log_joint: LogJoint, generator: torch.Generator) -> GaussianStart:
    """Spread the discrete variables out: fitting the rest to one arbitrary value would lock it in."""
    fixed = GaussianStart(
        dict(log_joint.start), {name: torch.zeros_like(x) for name, x in log_joint.start.items()}, {}
    )
    limits = log_joint.at_start.limits
    spread = fixed._replace(
        ranges={
            name: x for name, x in limits.items() if x.isfinite().all() and not log_joint.has_initial(name)
        }
    )
    return (
        spread
        if spread.ranges and log_joint.total(spread.draw(100, generator), {}).isfinite().all()
        else fixed
    )


def value_and_gradient(
    log_joint: LogJoint, free: Statistics, of: Sequence[str], *, with_barrier: bool = False
) -> tuple[Tensor, dict[str, Tensor]]:
    """The log-density of each row, and its gradient in the variables `of`."""
    with torch.enable_grad():
        leaves = {name: free[name].detach().requires_grad_() for name in of}
        total = log_joint.total({**free, **leaves}, {})
        if with_barrier and log_joint.region:
            total = total + barrier(log_joint, {**free, **leaves})
        if not total.requires_grad:
            return total, {name: torch.zeros_like(leaf) for name, leaf in leaves.items()}
        gradients = torch.autograd.grad(total.sum(), list(leaves.values()), materialize_grads=True)
    return total.detach(), dict(zip(of, gradients, strict=True))


class Gradient:
    """`value_and_gradient` in the variables `of`, with the barrier, for calling often."""

    def __init__(self, log_joint: LogJoint, of: Sequence[str]) -> None:
        self.log_joint, self.layout = log_joint, Layout(log_joint.start, of)
        self._compiled = log_joint.compile(self._compute)

    def _compute(self, free: Statistics) -> Statistics:
        total, gradients = value_and_gradient(
            self.log_joint, free, list(self.layout.shapes), with_barrier=True
        )
        return {"total": total, "gradient": self.layout.pack(gradients)}

    def __call__(self, free: Statistics) -> tuple[Tensor, Tensor]:
        """The log-density of each row, and its gradient with the variables packed together."""
        found = self._compiled({name: free[name] for name in self.log_joint.variables})
        return found["total"], found["gradient"]


class _GaussianFit:
    """Minimises minus the ELBO of independent Gaussians, and keeps the best point that it has evaluated."""

    def __init__(
        self, log_joint: LogJoint, start: GaussianStart, layout: Layout, generator: torch.Generator
    ) -> None:
        self.joint, self.start, self.layout = log_joint, start, layout
        self.gradient, self.least = Gradient(log_joint, list(layout.shapes)), math.inf
        self.loc = loc = layout.pack(log_joint.start)
        self.log_scale = torch.full_like(loc, math.log(FIRST_SCALE))
        # A parameter gets a point estimate: no spread, and no entropy.
        random = [name for name in layout.shapes if not log_joint.variables[name].learned]
        self.random = layout.mask(random, loc.device).to(loc)
        noise = torch.randn(_PAIRS, len(loc), dtype=loc.dtype, device=loc.device, generator=generator)
        self.noise = torch.cat([noise, -noise]) / noise.square().mean(0).sqrt() * self.random
        self.held = start.draw(len(self.noise), generator)
        if log_joint.region:  # The centre must be inside too.
            self.start = start._replace(constrained=log_joint)
            self.noise = torch.cat([self.noise, 0 * noise[:1]])
            self.held = {name: torch.cat([x, x[:1]]) for name, x in self.held.items()}

    @property
    def best(self) -> GaussianStart:
        return self.start._replace(
            loc=self.start.loc | self.layout.split(self.loc),
            scale=self.start.scale | self.layout.split(self.log_scale.exp()),
            gradient=self.gradient if math.isfinite(self.least) else None,
        )

    def evaluate(self, loc: Tensor, log_scale: Tensor) -> tuple[float, Tensor]:
        """The loss, and its gradient in both arguments, stacked."""
        offset = self.noise * log_scale.exp()
        with suppress(torch.linalg.LinAlgError):
            total, gradient = self.gradient(self.held | self.layout.split(loc + offset))
            loss = -float(total.mean() + log_scale @ self.random)
            gradient = -torch.stack([gradient.mean(0), (gradient * offset).mean(0) + self.random])
            if math.isfinite(loss) and gradient.isfinite().all():
                if loss < self.least:
                    self.least, self.loc, self.log_scale = loss, loc, log_scale
                return loss, gradient
        return min(self.least + _REFUSAL, sys.float_info.max), loc.new_zeros(2, len(loc))

    def run_lbfgs(self) -> None:
        """In units of the present scales."""
        from scipy.optimize import minimize

        origin = torch.stack([self.loc, self.log_scale])
        units = torch.stack([self.log_scale.exp(), torch.ones_like(self.loc)])

        def loss(step: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self.evaluate(*(origin + units * origin.new_tensor(step).view_as(origin)))
            return value, (gradient * units).flatten().cpu().numpy()

        options = {"maxfun": _EVALUATIONS_A_ROUND, "gtol": ROUGH_GAIN, "ftol": 0.0, "maxcor": 20}
        minimize(loss, np.zeros(origin.numel()), jac=True, method="L-BFGS-B", options=options)

    def newton_step(self) -> None:
        """With backtracking. It follows a narrow ridge, on which L-BFGS stalls."""
        loc, log_scale, before = self.loc, self.log_scale, self.least
        hessian = _curvature(self.joint, self.best, list(self.layout.shapes))
        if hessian.isfinite().all():
            values, axes = torch.linalg.eigh(hessian)
            gradient = self.evaluate(loc, log_scale)[1][0] * log_scale.exp()
            step = -axes @ (gradient @ axes / values.abs().clamp(min=1e-9))
            while (
                self.evaluate(loc + step * log_scale.exp(), log_scale)[0] >= before
                and ROUGH_GAIN < -gradient @ step < math.inf
            ):
                step = step / 2

    def interior_step(self, names: Sequence[str]) -> None:
        """Try the present centre and the barrier's mode, each with the widest spread that stays inside."""
        now, layout = self.best, self.layout
        constrained = layout.mask(names, self.loc.device)
        for loc, scale in filter(None, [(now.loc, now.scale), barrier_mode(self.joint, now.loc)]):
            centre, spread = layout.pack({**now.loc, **loc}), layout.pack({**now.scale, **scale})
            for _ in range(HALVINGS):
                if is_inside(self.joint, self.held | layout.split(centre + self.noise * spread)).all():
                    self.evaluate(centre, spread.log())
                    break
                spread = torch.where(constrained, spread / 2, spread)


def find_start(log_joint: LogJoint) -> GaussianStart:
    """Maximise a Gaussian ELBO over a few fixed draws. Unlike the mode, it does not fall into funnels."""
    generator = torch.Generator(log_joint.device).manual_seed(0)
    start = _spread_discrete(log_joint, generator)
    layout = Layout(
        log_joint.start, [name for name, each in log_joint.variables.items() if not each.discrete]
    )
    if not layout.shapes:
        return start
    fit = _GaussianFit(log_joint, start, layout, generator)
    for index in range(_ROUNDS):
        before = fit.least
        if log_joint.region and index % 2 == 0:
            fit.interior_step(log_joint.region.names)
        fit.run_lbfgs()
        if math.isfinite(fit.least) and layout.size <= MAX_DENSE:
            fit.newton_step()
        if not before - fit.least > ROUGH_GAIN:
            break
    return fit.best


def curvature(log_joint: LogJoint, start: GaussianStart, names: Sequence[str]) -> Tensor:
    """Minus the mean Hessian in the variables `names`, in units of the start's scales.

    It is NaN if a constraint reads one of them, since the curvature then does not give their spread.
    """
    if log_joint.region and set(names).intersection(log_joint.region.names):
        scale = torch.cat([start.scale[name].flatten() for name in names])
        return math.nan * scale.outer(scale)
    return _curvature(log_joint, start, names)


def _curvature(log_joint: LogJoint, start: GaussianStart, names: Sequence[str]) -> Tensor:
    draws = start.draw(_PAIRS, torch.Generator(log_joint.device).manual_seed(0))
    for name in start.loc:  # Antithetic pairs, so that odd terms cancel.
        mirrored = draws[name] if name in start.ranges else 2 * start.loc[name] - draws[name]
        draws[name] = torch.cat([draws[name], mirrored])
    layout, whole = Layout(start.loc, names), start.gradient
    assert whole is not None
    position, scale = layout.pack(draws), layout.pack(start.scale)

    def gradients_at(offsets: Tensor) -> Tensor:
        """The mean gradient at each of several offsets, which are evaluated together."""
        copies = {name: x.repeat(len(offsets), *[1] * (x.dim() - 1)) for name, x in draws.items()}
        try:
            packed = whole(copies | layout.split((position + offsets.unsqueeze(1)).flatten(0, 1)))[1]
        except torch.linalg.LinAlgError:
            return offsets * math.nan
        own = layout.pack(whole.layout.split(packed))
        return own.unflatten(0, (len(offsets), -1)).mean(1) * scale

    # A whole standard deviation, so that rounding in a float32 model does not swamp it.
    offsets = torch.cat([-scale.diag(), scale.diag()]) / 2
    cheap_rows = log_joint.cost(len(position)) < 2 * log_joint.cost(0) and len(offsets) > 2 * _OFFSETS_AT_ONCE
    width = _OFFSETS_AT_ONCE if cheap_rows else 1
    padded = torch.nn.functional.pad(offsets, (0, 0, 0, -len(offsets) % width))
    below, above = torch.cat([gradients_at(part) for part in padded.split(width)])[: len(offsets)].chunk(2)
    return 0.5 * (below - above + (below - above).T)
