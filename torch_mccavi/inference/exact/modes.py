"""The search for other modes than the one in which the particles settled."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mccavi.factors import Statistics
from torch_mccavi.inference.density.multimodality import (
    APART,
    LINE_POINTS,
    MOST_MODES,
    MOST_STARTS,
    NEGLIGIBLE_GAP,
    PRIOR_SPREAD,
    SEARCH_STEPS,
    VALLEY_DEPTH,
)
from torch_mccavi.inference.density.optimise import maximise
from torch_mccavi.inference.exact.budget import TUNING_SHARE
from torch_mccavi.inference.exact.chains import Chains
from torch_mccavi.inference.exact.moves.metric import fit_metric
from torch_mccavi.inference.exact.moves.proposals import Independence, fit_gaussian
from torch_mccavi.inference.exact.sampler import Sampler
from torch_mccavi.inference.exact.target import from_priors
from torch_mccavi.inference.sizes import MAX_MATRIX
from torch_mccavi.inference.tracing.cost import BATCH_SECONDS
from torch_mccavi.kernels.vector import normal_like, uniform_like

_MANY_DIMENSIONS = 30  # Beyond this, more starts would cover no more of the space.
_OWN_STARTS = 2  # At the chains themselves.
_WIDEST_SPREAD = 30.0  # How many times farther than usual a few starts lie.
_NUDGE = 0.01  # In sds: the offset at which a peak's curvature is measured, and its chains start.
_WIDTH_ERROR = 0.1  # Of the logarithm of a rough width, for each dimension.
_MAX_CANDIDATES = 64
_LEAST_MASS = 0.005  # Of a mode that is kept.
_EMPTY_SHARE = 0.1  # Of the range of the central 90% of the draws.


class Modes(NamedTuple):
    samplers: list[Sampler]
    """One in each mode that has mass, the heaviest first."""
    shares: list[float]
    relabelled: list[str]
    """Variables whose elements change places in modes that were left out for that reason."""
    complete: bool
    """Whether every promising peak was examined."""


def _draws(sampler: Sampler) -> Tensor:
    return sampler.latest.positions.flatten(0, 1)


def _typical(sampler: Sampler) -> float:
    return float(sampler.latest.densities.mean())


def _log_mass(sampler: Sampler) -> float:
    """Laplace's approximation from the draws, up to a constant."""
    positions = _draws(sampler)
    if positions.shape[1] > min(MAX_MATRIX, len(positions) // 3):
        chains = sampler.chains
        gradients = sampler.target.value_and_gradient(chains.position, chains.held)[1]
        return _typical(sampler) + fit_metric(chains.position, gradients).log_volume
    return _typical(sampler) + float(fit_gaussian(positions).root.diagonal().log().sum())


class _Search:
    """Multistart optimisation. Discrete variables that are not summed out are fixed at one chain's values."""

    def __init__(self, sampler: Sampler) -> None:
        self.sampler, self.target, self.generator = sampler, sampler.target, sampler.generator
        self.best = int(sampler.chains.density.argmax())
        self.spread = sampler.latest.positions.std((0, 1)).clamp(min=1e-12)

    def held(self, rows: int) -> dict[str, Tensor]:
        return {name: x[self.best].expand(rows, *x.shape[1:]) for name, x in self.sampler.chains.held.items()}

    def peaks(self) -> tuple[Tensor, Tensor]:
        """Local maxima, and their heights.

        Optimisers start from the prior, from around zero, from the chains and their mirror images, and from
        the chains that warm-up set aside. The first few rows are the peaks of the chains' own mode.
        """
        chains, joint = self.sampler.chains, self.target.log_joint
        count = len(chains.position)
        if self.target.size <= _MANY_DIMENSIONS and joint.vectorized:
            each = (joint.cost(2) - joint.cost(1)) * self.target.cost_factor
            count = max(count, min(MOST_STARTS, int(BATCH_SECONDS / max(each, 1e-9))))
        own = chains.position[torch.arange(count, device=self.spread.device) % len(chains.position)]
        noise, held = PRIOR_SPREAD * normal_like(own, self.generator), self.held(count)
        kind = torch.arange(count, device=own.device).unsqueeze(-1) % 4
        mirrored = own.where(uniform_like(own, self.generator) < 0.5, -own)
        mirrored[4] = -own[0]  # The first mirror image is that of every coordinate.
        reach = _WIDEST_SPREAD ** uniform_like(own[:, :1], self.generator).pow(3)
        starts = (
            from_priors(self.target, noise, held).where(kind > 1, reach * noise).where(kind > 0, mirrored)
        )
        seed = int(torch.randint(2**31, (), device=own.device, generator=self.generator))
        if drawn := joint.prior_draws(count // 4, seed):
            free = {name: torch.stack([each[name] for each in drawn]) for name in joint.variables}
            starts[3 : 4 * len(drawn) : 4] = self.target.position(free | self.held(len(drawn)), once=True)
        starts[:_OWN_STARTS] = own[:_OWN_STARTS]
        if self.sampler.set_aside:
            aside = torch.cat(self.sampler.set_aside)
            aside = aside[:: math.ceil(4 * len(aside) / count)]
            starts[-len(aside) :] = aside

        objective = partial(self.target.value_and_gradient, held=held)
        peaks, heights = maximise(objective, starts.nan_to_num(0.0), self.spread, SEARCH_STEPS)
        return peaks, self.target.without_rounding(peaks, heights, held)

    def separated(self, peaks: Tensor, draws: Tensor) -> Tensor:
        """Which of `peaks` a valley separates from the nearest of `draws`."""
        centre = draws.mean(0)
        distance = torch.cdist((peaks - centre) / self.spread, (draws - centre) / self.spread)
        along = torch.linspace(0, 1, LINE_POINTS, dtype=peaks.dtype, device=peaks.device)
        path = torch.lerp(peaks, draws[distance.argmin(1)], along[:, None, None]).flatten(0, 1)
        rows = len(self.sampler.chains.position)  # The size for which the density is compiled.
        padded = path[torch.arange(math.ceil(len(path) / rows) * rows, device=path.device) % len(path)]
        heights = torch.cat([self.target.log_density(part, self.held(rows)) for part in padded.split(rows)])
        heights = heights[: len(path)].reshape(len(along), -1)
        return heights.amin(0) < heights[[0, -1]].amin(0) - VALLEY_DEPTH

    def is_negligible(self, peak: Tensor, height: Tensor, sampler: Sampler) -> bool:
        """Whether a Laplace estimate gives a peak no mass beside `sampler`'s, as in the neck of a funnel."""
        like = self.sampler.chains.position
        offset = _NUDGE * self.spread * normal_like(like, self.generator)

        def log_width(centre: Tensor) -> Tensor:
            above, below = (
                self.target.value_and_gradient(centre + each, self.held(len(like)))[1]
                for each in (offset, -offset)
            )
            curvature = ((above - below).square().sum(0) / (4 * offset.square().sum(0))).sqrt()
            return -0.5 * curvature.maximum(_NUDGE / self.spread.square()).log().sum()

        size = self.target.size
        own = _typical(sampler) + size / 2 + log_width(sampler.chains.position[0])
        return bool(height + log_width(peak) < own - NEGLIGIBLE_GAP - _WIDTH_ERROR * size)

    def relabelled(self, peak: Tensor, sampler: Sampler) -> list[str]:
        """The vectors whose elements, in another order, are those of the mode of `sampler`."""
        rows = torch.cat([peak[None], sampler.chains.position])
        found = []
        for name, value in self.target.constrained(rows, self.held(len(rows))).items():
            if name not in self.target.shapes or value.dim() < 2:
                continue
            other, own = value[0].flatten(), value[1:].flatten(1)
            if ((other - own.mean(0)).abs() > APART * own.std(0)).any():
                own = own.sort(1).values
                if ((other.sort().values - own.mean(0)).abs() > (APART + 1) * own.std(0)).any():
                    return []
                found.append(name)
        return found


def _apart(first: Sampler, second: Sampler) -> bool:
    one, other = _draws(first), _draws(second)
    narrower, wider = torch.stack([one.std(0), other.std(0)]).aminmax(dim=0)
    return bool((((one.mean(0) - other.mean(0)).abs() > APART * narrower) | (wider > APART * narrower)).any())


def find_modes(sampler: Sampler, start_at: Callable[[Tensor, dict[str, Tensor]], Sampler]) -> Modes:
    """`start_at(position, held)` gives a sampler that has been warmed up from there."""
    budget = sampler.target.budget
    if not sampler.target.size or budget.has_used(1.0):
        return Modes([sampler], [1.0], [], complete=not sampler.set_aside)
    search, found, relabelled = _Search(sampler), [sampler], set()
    peaks, heights = search.peaks()
    sampler.set_aside.clear()
    own_peaks, order = peaks[:_OWN_STARTS], heights.argsort(descending=True)
    kept = order[heights[order] > _typical(sampler) - NEGLIGIBLE_GAP]
    # Spread over the ranking, since many starts reach the highest peak.
    kept = kept[:: max(1, math.ceil(len(kept) / _MAX_CANDIDATES))]
    peaks, heights = peaks[kept], heights[kept]
    pending = torch.zeros_like(kept, dtype=torch.bool)
    if len(peaks) and (pending := search.separated(peaks, _draws(sampler))).any():
        # A hierarchy's own peak lies far from every draw, so it is not another mode. With constraints
        # this cannot be told, since an optimiser may step over a forbidden region.
        pending &= search.separated(peaks, own_peaks) | bool(sampler.structure.constraint_scopes)
    examined = 0
    while pending.any() and examined < MOST_MODES and not budget.has_used(TUNING_SHARE):
        index = int(pending.nonzero()[0])
        pending[index] = False
        best = max(found, key=_typical)
        no_better = heights[index] < best.latest.densities.max() + sampler.target.size / 2 + VALLEY_DEPTH
        if no_better and (names := search.relabelled(peaks[index], best)):
            relabelled.update(names)
            pending &= ((peaks - peaks[index]).abs() > search.spread).any(1)
            continue
        if search.is_negligible(peaks[index], heights[index], best):
            continue
        examined += 1
        like = sampler.chains.position
        scattered = peaks[index] + _NUDGE * search.spread * normal_like(like, search.generator)
        other = start_at(scattered, search.held(len(like)))
        if all(_apart(other, each) for each in found):
            names = search.relabelled(_draws(other).mean(0), best)
            relabelled.update(names)
            if names and _typical(other) > _typical(best) + VALLEY_DEPTH:
                found[found.index(best)] = other
            elif not names:
                found.append(other)
        pending &= search.separated(peaks, _draws(other)) & search.separated(peaks, peaks[index, None])
        pending &= heights > max(map(_typical, found)) - NEGLIGIBLE_GAP
    # The error of a log mass grows with the dimension, and a mode must not be dropped because of it.
    masses = torch.tensor([_log_mass(each) if len(found) > 1 else 0.0 for each in found], dtype=torch.float64)
    shares = (masses / max(1.0, sampler.target.size / _MANY_DIMENSIONS)).softmax(0).tolist()
    ranked = sorted(zip(shares, found, strict=True), key=lambda pair: -pair[0])
    ranked = [pair for pair in ranked if not pair[0] < _LEAST_MASS]
    return Modes(
        [each for _, each in ranked], [share for share, _ in ranked], sorted(relabelled), not pending.any()
    )


def pool(samplers: Sequence[Sampler], shares: Sequence[float]) -> Sampler:
    """The first sampler, with chains from every mode and a move that jumps between them."""
    first = samplers[0]
    if first.sweeps:  # Their proposals suit one mode only.
        first.use_gradients()
        first.warm_up()
    count = len(first.chains.position)
    counts = [max(2, round(share * count)) for share in shares[1:]]
    counts.insert(0, count - sum(counts))
    parts = [
        each.chains.take(torch.arange(taken, device=first.chains.position.device))
        for each, taken in zip(samplers, counts, strict=True)
    ]
    first.chains = Chains(
        torch.cat([part.position for part in parts]),
        {name: torch.cat([part.held[name] for part in parts]) for name in first.chains.held},
        torch.cat([part.density for part in parts]),
    )
    if first.target.size <= MAX_MATRIX:
        shapes = [fit_gaussian(_draws(each)) for each in samplers]
        first.independence = Independence(first.target, shapes)
    return first


def differing_variables(samplers: Sequence[Sampler]) -> list[str]:
    """Those in which the modes of `samplers` differ."""
    if len(samplers) < 2:
        return []
    target, centres = samplers[0].target, torch.stack([_draws(each).mean(0) for each in samplers])
    apart = centres.amax(0) - centres.amin(0) > _draws(samplers[0]).std(0)
    return [name for name, part in target.layout.split(apart).items() if part.any()] or list(target.shapes)


def split_variables(sampler: Sampler, draws: Statistics) -> list[str]:
    """Those whose draws have a gap in their middle: modes between which the chains jump unaided."""
    found = []
    for name in sampler.target.shapes if sampler.target.size <= _MANY_DIMENSIONS else ():
        ordered = draws[name].flatten(0, 1).sort(0).values
        central = ordered[len(ordered) // 20 : -len(ordered) // 20]
        if (central.diff(dim=0).amax(0) > _EMPTY_SHARE * (central[-1] - central[0])).any():
            found.append(name)
    return found
