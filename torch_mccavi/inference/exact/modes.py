"""The search for other modes than the one in which the particles settled."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mccavi.factors import Statistics
from torch_mccavi.inference.density.ascent import ascend
from torch_mccavi.inference.exact.chains import Chains
from torch_mccavi.inference.exact.moves.hamiltonian import fit_metric
from torch_mccavi.inference.exact.moves.proposals import Independence, fit_ellipsoid
from torch_mccavi.inference.exact.sampler import Sampler
from torch_mccavi.inference.exact.target import from_priors
from torch_mccavi.kernels.vector import normal_like, uniform_like

_CLIMB, _SHORT_CLIMB = 40, 25  # Gradients; the second is for many dimensions.
_MAX_SCOUTS, _SCOUT_SECONDS = 1024, 1.5e-3  # The second limits the arithmetic of an evaluation of them all.
_MANY_DIMENSIONS = 30  # Beyond this, more scouts would cover no more of the space.
_OWN_SCOUTS = 2
_SCATTER, _WIDEST_SCATTER = 1.5, 30.0  # In prior scales; and how much farther a few scouts go.
_HOPELESS = 8.0  # A peak this far below the typical log-density of the best mode holds no mass.
_PROBE = 0.01  # In sds.
_WIDTH_ERROR = 0.1  # Of the logarithm of a rough width, for each dimension.
_BARRIER = 2.0
_PATH_POINTS = 8
_MAX_CANDIDATES = 64
_MAX_MODES = 5
_NEGLIGIBLE = 0.005  # Share of the mass.
_EMPTY_SHARE = 0.1  # Of the range of the central 90% of the draws.
_APART = 3.0  # In sds.
_MAX_JUMP_DIMENSIONS = 200
_SEARCH_SHARE = 0.6  # Of the budget.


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
    """As if the mode were Gaussian, up to a constant."""
    positions = _draws(sampler)
    if positions.shape[1] > min(_MAX_JUMP_DIMENSIONS, len(positions) // 3):
        chains = sampler.chains
        slopes = sampler.target.slope(chains.position, chains.held)[1]
        return _typical(sampler) + fit_metric(chains.position, slopes).log_volume
    return _typical(sampler) + float(fit_ellipsoid(positions).root.diagonal().log().sum())


class _Search:
    """It holds any discrete variables that are not summed out at those of one chain."""

    def __init__(self, sampler: Sampler) -> None:
        self.home, self.target, self.generator = sampler, sampler.target, sampler.generator
        self.best = int(sampler.chains.density.argmax())
        self.spread = sampler.latest.positions.std((0, 1)).clamp(min=1e-12)

    def held(self, rows: int) -> dict[str, Tensor]:
        return {name: x[self.best].expand(rows, *x.shape[1:]) for name, x in self.home.chains.held.items()}

    def peaks(self) -> tuple[Tensor, Tensor]:
        """Climb from the prior, from around zero, and from the chains, their mirror images and the strays.

        The first few rows are the peaks of the chains' own mode.
        """
        chains, joint = self.home.chains, self.target.log_joint
        count = len(chains.position)
        if self.target.size <= _MANY_DIMENSIONS and joint.vectorized:
            each = (joint.cost(2) - joint.cost(1)) * self.target.widening
            count = max(count, min(_MAX_SCOUTS, int(_SCOUT_SECONDS / max(each, 1e-9))))
        own = chains.position[torch.arange(count, device=self.spread.device) % len(chains.position)]
        noise, held = _SCATTER * normal_like(own, self.generator), self.held(count)
        kind = torch.arange(count, device=own.device).unsqueeze(-1) % 4
        mirrored = own.where(uniform_like(own, self.generator) < 0.5, -own)
        mirrored[4] = -own[0]  # The first mirror image is that of every coordinate.
        reach = _WIDEST_SCATTER ** uniform_like(own[:, :1], self.generator).pow(3)
        starts = (
            from_priors(self.target, noise, held).where(kind > 1, reach * noise).where(kind > 0, mirrored)
        )
        seed = int(torch.randint(2**31, (), device=own.device, generator=self.generator))
        if drawn := joint.prior_draws(count // 4, seed):
            free = {name: torch.stack([each[name] for each in drawn]) for name in joint.variables}
            starts[3 : 4 * len(drawn) : 4] = self.target.position(free | self.held(len(drawn)), once=True)
        starts[:_OWN_SCOUTS] = own[:_OWN_SCOUTS]
        if self.home.set_aside:
            aside = torch.cat(self.home.set_aside)
            aside = aside[:: math.ceil(4 * len(aside) / count)]
            starts[-len(aside) :] = aside

        steps = _CLIMB if self.target.size <= _MANY_DIMENSIONS else _SHORT_CLIMB

        def climb(white: Tensor) -> tuple[Tensor, Tensor]:
            density, slope = self.target.slope(white * self.spread, held)
            return density, slope * self.spread

        white, heights = ascend(climb, starts.nan_to_num(0.0) / self.spread, steps, tolerance=0.05)
        return white * self.spread, self.target.without_rounding(white * self.spread, heights, held)

    def cut_off(self, peaks: Tensor, draws: Tensor) -> Tensor:
        """Which of `peaks` a valley separates from the nearest of `draws`."""
        centre = draws.mean(0)
        distance = torch.cdist((peaks - centre) / self.spread, (draws - centre) / self.spread)
        along = torch.linspace(0, 1, _PATH_POINTS + 2, dtype=peaks.dtype, device=peaks.device)
        path = torch.lerp(peaks, draws[distance.argmin(1)], along[:, None, None]).flatten(0, 1)
        rows = len(self.home.chains.position)  # The size for which the density is compiled.
        padded = path[torch.arange(math.ceil(len(path) / rows) * rows, device=path.device) % len(path)]
        heights = torch.cat([self.target.log_density(part, self.held(rows)) for part in padded.split(rows)])
        heights = heights[: len(path)].reshape(len(along), -1)
        return heights.amin(0) < heights[[0, -1]].amin(0) - _BARRIER

    def is_slight(self, peak: Tensor, height: Tensor, sampler: Sampler) -> bool:
        """Whether its width leaves a peak no mass beside that of `sampler`, as in the neck of a funnel."""
        like = self.home.chains.position
        offset = _PROBE * self.spread * normal_like(like, self.generator)

        def log_width(centre: Tensor) -> Tensor:
            above, below = (
                self.target.slope(centre + each, self.held(len(like)))[1] for each in (offset, -offset)
            )
            curvature = ((above - below).square().sum(0) / (4 * offset.square().sum(0))).sqrt()
            return -0.5 * curvature.maximum(_PROBE / self.spread.square()).log().sum()

        size = self.target.size
        own = _typical(sampler) + size / 2 + log_width(sampler.chains.position[0])
        return bool(height + log_width(peak) < own - _HOPELESS - _WIDTH_ERROR * size)

    def relabelled(self, peak: Tensor, sampler: Sampler) -> list[str]:
        """The vectors whose elements, in another order, are those of the mode of `sampler`."""
        rows = torch.cat([peak[None], sampler.chains.position])
        found = []
        for name, value in self.target.constrained(rows, self.held(len(rows))).items():
            if name not in self.target.shapes or value.dim() < 2:
                continue
            other, own = value[0].flatten(), value[1:].flatten(1)
            if ((other - own.mean(0)).abs() > _APART * own.std(0)).any():
                own = own.sort(1).values
                if ((other.sort().values - own.mean(0)).abs() > (_APART + 1) * own.std(0)).any():
                    return []
                found.append(name)
        return found


def _apart(first: Sampler, second: Sampler) -> bool:
    one, other = _draws(first), _draws(second)
    narrower, wider = torch.stack([one.std(0), other.std(0)]).aminmax(dim=0)
    return bool(
        (((one.mean(0) - other.mean(0)).abs() > _APART * narrower) | (wider > _APART * narrower)).any()
    )


def find_modes(sampler: Sampler, start_at: Callable[[Tensor, dict[str, Tensor]], Sampler]) -> Modes:
    """`start_at(position, held)` gives a sampler that has been warmed up from there."""
    budget = sampler.target.budget
    if not sampler.target.size or budget.has_used(1.0):
        return Modes([sampler], [1.0], [], complete=not sampler.set_aside)
    search, found, relabelled = _Search(sampler), [sampler], set()
    peaks, heights = search.peaks()
    sampler.set_aside.clear()
    own_peaks, order = peaks[:_OWN_SCOUTS], heights.argsort(descending=True)
    kept = order[heights[order] > _typical(sampler) - _HOPELESS]
    # Spread over the ranking, since many scouts share the highest peak.
    kept = kept[:: max(1, math.ceil(len(kept) / _MAX_CANDIDATES))]
    peaks, heights = peaks[kept], heights[kept]
    pending = torch.zeros_like(kept, dtype=torch.bool)
    if len(peaks) and (pending := search.cut_off(peaks, _draws(sampler))).any():
        # In a hierarchy a mode's peaks lie far from every draw. But its scouts may step over a penalty.
        pending &= search.cut_off(peaks, own_peaks) | bool(sampler.structure.wall_ties)
    examined = 0
    while pending.any() and examined < _MAX_MODES and not budget.has_used(_SEARCH_SHARE):
        index = int(pending.nonzero()[0])
        pending[index] = False
        best = max(found, key=_typical)
        no_better = heights[index] < best.latest.densities.max() + sampler.target.size / 2 + _BARRIER
        if no_better and (names := search.relabelled(peaks[index], best)):
            relabelled.update(names)
            pending &= ((peaks - peaks[index]).abs() > search.spread).any(1)
            continue
        if search.is_slight(peaks[index], heights[index], best):
            continue
        examined += 1
        like = sampler.chains.position
        scattered = peaks[index] + 0.01 * search.spread * normal_like(like, search.generator)
        other = start_at(scattered, search.held(len(like)))
        if all(_apart(other, each) for each in found):
            names = search.relabelled(_draws(other).mean(0), best)
            relabelled.update(names)
            if names and _typical(other) > _typical(best) + _BARRIER:
                found[found.index(best)] = other
            elif not names:
                found.append(other)
        pending &= search.cut_off(peaks, _draws(other)) & search.cut_off(peaks, peaks[index, None])
        pending &= heights > max(map(_typical, found)) - _HOPELESS
    # The error of a log mass grows with the dimension, and a mode must not be dropped because of it.
    masses = torch.tensor([_log_mass(each) if len(found) > 1 else 0.0 for each in found], dtype=torch.float64)
    shares = (masses / max(1.0, sampler.target.size / _MANY_DIMENSIONS)).softmax(0).tolist()
    ranked = sorted(zip(shares, found, strict=True), key=lambda pair: -pair[0])
    ranked = [pair for pair in ranked if not pair[0] < _NEGLIGIBLE]
    return Modes(
        [each for _, each in ranked], [share for share, _ in ranked], sorted(relabelled), not pending.any()
    )


def pool(samplers: Sequence[Sampler], shares: Sequence[float]) -> Sampler:
    """The first sampler, with chains from every mode and a move that jumps between them."""
    first = samplers[0]
    if first.sweeps:  # Their shapes suit one mode only.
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
    if first.target.size <= _MAX_JUMP_DIMENSIONS:
        shapes = [fit_ellipsoid(_draws(each)) for each in samplers]
        first.independence = Independence(first.target, shapes)
    return first


def differing_variables(samplers: Sequence[Sampler]) -> list[str]:
    """Those in which the modes of `samplers` differ."""
    if len(samplers) < 2:
        return []
    target, centres = samplers[0].target, torch.stack([_draws(each).mean(0) for each in samplers])
    apart = centres.amax(0) - centres.amin(0) > _draws(samplers[0]).std(0)
    return [name for name, part in target.split(apart).items() if part.any()] or list(target.shapes)


def split_variables(sampler: Sampler, draws: Statistics) -> list[str]:
    """Those whose draws have an empty stretch in their midst: modes between which the chains jump unaided."""
    found = []
    for name in sampler.target.shapes if sampler.target.size <= _MANY_DIMENSIONS else ():
        ordered = draws[name].flatten(0, 1).sort(0).values
        central = ordered[len(ordered) // 20 : -len(ordered) // 20]
        if (central.diff(dim=0).amax(0) > _EMPTY_SHARE * (central[-1] - central[0])).any():
            found.append(name)
    return found
