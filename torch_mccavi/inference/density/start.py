"""A rough Gaussian fit in unconstrained space, from which chains start and blocks are judged."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from torch_mccavi.factors import Statistics
from torch_mccavi.inference.density.barrier import barrier, is_inside, walled_mode
from torch_mccavi.inference.density.log_joint import LogJoint
from torch_mccavi.inference.density.supports import innermost
from torch_mccavi.kernels.adaptation import MAX_DENSE
from torch_mccavi.kernels.vector import pack, uniform_like, unpack

_PAIRS = 6
_ROUNDS = 8
_EVALUATIONS_A_ROUND = 40
_FIRST_SCALE = 0.1
_OFFSETS_AT_ONCE = 16
_HALVINGS = 12


class GaussianStart(NamedTuple):
    """Independent Gaussians. A discrete variable is uniform over its `ranges`, if it has any, or fixed."""

    loc: dict[str, Tensor]
    scale: dict[str, Tensor]
    ranges: Statistics
    slope: "Gradient | None" = None
    """In all the continuous variables. None if the fit found no point of finite density."""
    walled: LogJoint | None = None
    """The model, if it has walls. Draws beyond them are pulled toward `loc`, which is inside."""

    @property
    def fitted(self) -> bool:
        return self.slope is not None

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
        if self.walled and (walls := self.walled.walls):
            for share in (*[0.5] * _HALVINGS, 0.0):
                if not (outside := ~is_inside(self.walled, draws)).any():
                    break
                for name in walls.names:
                    draws[name][outside] = torch.lerp(self.loc[name], draws[name][outside], share)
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


def gradient(
    log_joint: LogJoint, free: Statistics, of: Sequence[str], *, walled: bool = False
) -> tuple[Tensor, dict[str, Tensor]]:
    """The log-density of each row, and its gradient in the variables `of`. If `walled`, with the barrier."""
    with torch.enable_grad():
        leaves = {name: free[name].detach().requires_grad_() for name in of}
        total = log_joint.total({**free, **leaves}, {})
        if walled and log_joint.walls:
            total = total + barrier(log_joint, {**free, **leaves})
        if not total.requires_grad:
            return total, {name: torch.zeros_like(leaf) for name, leaf in leaves.items()}
        slopes = torch.autograd.grad(total.sum(), list(leaves.values()), materialize_grads=True)
    return total.detach(), dict(zip(of, slopes, strict=True))


class Gradient:
    """`gradient` in the variables `of`, with the barrier, for calling often."""

    def __init__(self, log_joint: LogJoint, of: Sequence[str]) -> None:
        self.log_joint, self.of = log_joint, tuple(of)
        self._compiled = log_joint.compile(self._compute)

    def _compute(self, free: Statistics) -> Statistics:
        total, slopes = gradient(self.log_joint, free, self.of, walled=True)
        return {"total": total, "slope": pack(slopes, total.shape)}

    def __call__(self, free: Statistics) -> tuple[Tensor, Tensor]:
        """The log-density of each row, and its gradient with the variables packed together."""
        found = self._compiled({name: free[name] for name in self.log_joint.variables})
        return found["total"], found["slope"]


def _prior_locations(log_joint: LogJoint) -> dict[str, Tensor]:
    """Of the real variables that have no `initial`, where they differ from the start."""
    traced, found = log_joint.traced, {}
    for name, location in traced.locations.items() if traced else ():
        variable = log_joint.variables[name]
        real = innermost(variable.support) is constraints.real and not log_joint.has_initial(name)
        if real and isinstance(location, Tensor) and (location != variable.start).any():
            found[name] = location.expand_as(variable.start)
    return found


def find_start(log_joint: LogJoint) -> GaussianStart:
    """Maximise a Gaussian ELBO over a few fixed draws. Unlike the mode, it does not fall into funnels."""
    from scipy.optimize import minimize

    generator = torch.Generator(log_joint.device).manual_seed(0)
    start = _spread_discrete(log_joint, generator)
    like = {name: each.start.unsqueeze(0) for name, each in log_joint.variables.items() if not each.discrete}
    if not like:
        return start
    one = torch.Size([1])
    loc = pack(like, one)[0]
    log_scale = torch.full_like(loc, math.log(_FIRST_SCALE))
    noise = torch.randn(_PAIRS, len(loc), dtype=loc.dtype, device=loc.device, generator=generator)
    noise = torch.cat([noise, -noise]) / noise.square().mean(0).sqrt()
    # A parameter gets a point estimate: no spread, and no reward for one.
    learned = {name: torch.full_like(x, log_joint.variables[name].learned) for name, x in like.items()}
    random = 1 - pack(learned, one)[0]
    noise, slope_at = noise * random, Gradient(log_joint, list(like))
    held = start.draw(len(noise), generator)
    least = math.inf
    if walls := log_joint.walls:
        start = start._replace(walled=log_joint)
        noise = torch.cat([noise, 0 * noise[:1]])  # The centre must be inside too.
        held = {name: torch.cat([x, x[:1]]) for name, x in held.items()}

    def loss(step: np.ndarray, origin: Tensor, origin_log_scale: Tensor) -> tuple[float, np.ndarray]:
        nonlocal least, loc, log_scale
        # A finite penalty makes the line search back away, where infinity would end it.
        refusal = min(least, 1e100) + 1e3, np.zeros_like(step)
        shift, widening = torch.as_tensor(step, device=origin.device).chunk(2)
        new_loc, new_log_scale = origin + shift * origin_log_scale.exp(), origin_log_scale + widening
        offset = noise * new_log_scale.exp()
        try:
            total, slope = slope_at(held | unpack(new_loc + offset, like))
        except torch.linalg.LinAlgError:
            return refusal
        value = -float(total.mean() + new_log_scale @ random)
        descent = -torch.cat([slope.mean(0) * origin_log_scale.exp(), (slope * offset).mean(0) + random])
        if not (math.isfinite(value) and descent.isfinite().all()):
            return refusal
        if value < least:
            least, loc, log_scale = value, new_loc, new_log_scale
        return value, descent.cpu().numpy()

    def best_so_far() -> GaussianStart:
        for part, value in ((start.loc, loc), (start.scale, log_scale.exp())):
            part.update({name: each[0] for name, each in unpack(value.unsqueeze(0), like).items()})
        return start._replace(slope=slope_at if math.isfinite(least) else None)

    def newton_step() -> None:
        """Runs along a narrow ridge, on which L-BFGS stalls."""
        origin, hessian = (loc, log_scale), _curvature(log_joint, best_so_far(), list(like)).cpu().numpy()
        if np.isfinite(hessian).all():
            values, axes = np.linalg.eigh(hessian)
            slope = loss(np.zeros(2 * len(loc)), *origin)[1][: len(loc)]
            shift = -axes @ (slope @ axes / np.abs(values).clip(1e-9))
            for length in (1.0, 0.3, 0.1):
                loss(np.pad(length * shift, (0, len(loc))), *origin)

    def step_between_walls(names: Sequence[str]) -> None:
        """Tries the present centre and the mode, each with the widest spread that stays inside."""
        now = best_so_far()
        walled = pack({name: torch.full_like(x, name in names) for name, x in like.items()}, one)[0]
        for found in filter(None, [(now.loc, now.scale), walled_mode(log_joint, now.loc)]):
            centre, spread = (
                pack({name: new.get(name, old[name])[None] for name in like}, one)[0]
                for new, old in zip(found, (now.loc, now.scale), strict=True)
            )
            for _ in range(3 * _HALVINGS):
                if is_inside(log_joint, held | unpack(centre + noise * spread, like)).all():
                    loss(np.zeros(2 * len(loc)), centre, spread.log())
                    break
                spread = spread * (1 - 0.6 * walled)

    if centres := _prior_locations(log_joint):  # Each is kept only if it is the best so far.
        for each in (loc, pack({name: centres.get(name, x[0])[None] for name, x in like.items()}, one)[0]):
            loss(np.zeros(2 * len(loc)), each, log_scale)
    options = {"maxfun": _EVALUATIONS_A_ROUND, "gtol": 0.05, "ftol": 0.0, "maxcor": 20}
    for index in range(_ROUNDS):  # Each round measures steps in the scales that the last one found.
        before = least
        if walls and index % 2 == 0:
            step_between_walls(walls.names)
        minimize(
            loss, np.zeros(2 * len(loc)), args=(loc, log_scale), jac=True, method="L-BFGS-B", options=options
        )
        if math.isfinite(least) and len(loc) <= MAX_DENSE:
            newton_step()
        if not before - least > 0.1:
            break
    return best_so_far()


def curvature(log_joint: LogJoint, start: GaussianStart, names: Sequence[str]) -> Tensor:
    """Minus the mean Hessian in the variables `names`, in units of the start's scales.

    It is NaN if a wall reads one of them, since their spread is then not the curvature's.
    """
    if log_joint.walls and set(names).intersection(log_joint.walls.names):
        scale = torch.cat([start.scale[name].flatten() for name in names])
        return math.nan * scale.outer(scale)
    return _curvature(log_joint, start, names)


def _curvature(log_joint: LogJoint, start: GaussianStart, names: Sequence[str]) -> Tensor:
    draws = start.draw(_PAIRS, torch.Generator(log_joint.device).manual_seed(0))
    for name in start.loc:  # Mirrored, so that the noise of what is odd in the draws cancels.
        mirrored = draws[name] if name in start.ranges else 2 * start.loc[name] - draws[name]
        draws[name] = torch.cat([draws[name], mirrored])
    like = {name: draws[name] for name in names}
    rows = torch.Size([2 * _PAIRS])
    position = pack(like, rows)
    scale = torch.cat([start.scale[name].flatten() for name in names])

    whole = start.slope
    assert whole is not None
    layout = {name: draws[name] for name in whole.of}

    def slopes_at(offsets: Tensor) -> Tensor:
        """The mean gradient at each of several offsets, which are evaluated together."""
        copies = {name: x.repeat(len(offsets), *[1] * (x.dim() - 1)) for name, x in draws.items()}
        try:
            packed = whole(copies | unpack((position + offsets.unsqueeze(1)).flatten(0, 1), like))[1]
        except torch.linalg.LinAlgError:
            return offsets * math.nan
        slopes = unpack(packed, layout)
        own = pack({name: slopes[name] for name in names}, packed.shape[:1])
        return own.unflatten(0, (len(offsets), -1)).mean(1) * scale

    # A whole standard deviation, so that rounding in a float32 model does not swamp it.
    offsets = torch.cat([-scale.diag(), scale.diag()]) / 2
    cheap_rows = log_joint.cost(len(position)) < 2 * log_joint.cost(0) and len(offsets) > 2 * _OFFSETS_AT_ONCE
    width = _OFFSETS_AT_ONCE if cheap_rows else 1
    padded = torch.nn.functional.pad(offsets, (0, 0, 0, -len(offsets) % width))
    below, above = torch.cat([slopes_at(part) for part in padded.split(width)])[: len(offsets)].chunk(2)
    return 0.5 * (below - above + (below - above).T)
