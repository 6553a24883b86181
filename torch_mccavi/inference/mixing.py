"""Whether independent chains have mixed, in their location and in their spread."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_mccavi.factors import Statistics
from torch_mccavi.inference.rank_statistics import effective_sample_size, r_hat
from torch_mccavi.inference.sizes import CHUNK_ELEMENTS

MAX_R_HAT = 1.05
LEAST_ESS = 400
WANTED_ESS = 2 * LEAST_ESS  # Chains that have mixed run on to this, if it is cheap.
TOLERATED_DIVERGENCES = 0.01  # As a share of the trajectories.
POOR_EFFICIENCY = 0.03  # Effective draws for each draw, below which a sampler is tuned again.
MOST_RETUNINGS = 3
TAIL = 0.025  # The mass on each side of a reported interval.
MORE_EFFORT = "raise `effort` in MCCAVITrainer"
_LEAST_GROWTH = 1.25
_SUSPECTS = 8  # Ranking is costly, so only the elements whose chains differ most get R-hat and an ESS.
_RARE = 0.01  # As a share of the draws.


def element_labels(name: str, shape: Sequence[int]) -> list[str]:
    """`name`, or `name[0]`, `name[1]` and so on, in the order of `flatten`."""
    if not shape:
        return [name]
    return [f"{name}[{','.join(map(str, index))}]" for index in itertools.product(*map(range, shape))]


class Mixing(NamedTuple):
    """The worst over all elements."""

    r_hat: float = 1.0
    ess: float = math.inf
    sd_error: float = 0.0
    """The relative Monte Carlo error of an sd, as a root mean square over a variable."""
    stranded: bool = False
    """Whether some chain never enters the range of the bulk of the draws."""
    unmixed: tuple[str, ...] = ()
    noisiest: str = ""
    """The variable that `sd_error` is of."""

    @property
    def mixed(self) -> bool:
        return not self.unmixed

    def complaint(self) -> str:
        stranded = ", and some are stranded away from the rest" if self.stranded else ""
        return (
            f"Chains on the exact joint have not mixed in {', '.join(self.unmixed[:5])} "
            f"(R-hat {self.r_hat:.2f}, effective sample size {self.ess:.0f}){stranded}"
        )


def listed(names: Sequence[str], most: int = 6) -> str:
    return ", ".join(f"'{name}'" for name in names[:most]) + (" and others" if len(names) > most else "")


def divergence_complaint(share: float, names: Sequence[str]) -> str:
    return (
        f"{share:.0%} of trajectories diverge, so the chains miss a narrow part of the posterior of "
        f"{listed(names)}: try the non-centred form, or firmer priors"
    )


def further_iterations(made: int, shortfall: float) -> int:
    """For chains that seem to need `shortfall` times their length. They at most double between checks."""
    return math.ceil(made * (min(max(shortfall, _LEAST_GROWTH), 2) - 1))


def _screen(draws: Tensor) -> tuple[Tensor, Tensor]:
    """For draws of shape (chains, draws, elements): how much the chains differ, and the error of each sd."""
    half = draws.shape[1] // 2
    offset = draws[:, -2 * half :].double()
    offset = (offset - offset.mean((0, 1))).unflatten(1, (2, half))
    squares = offset.square().mean(2).flatten(0, 1)
    variance = squares.mean(0)
    distances = offset.abs().mean(2).flatten(0, 1)
    in_location = offset.mean(2).flatten(0, 1).var(0) / variance
    in_spread = distances.var(0) / (variance - distances.mean(0).square()).maximum(0.1 * variance)
    least, most = draws.amin((0, 1)), draws.amax((0, 1))
    varies = least < most
    measured = varies & ~((least == 0) & (most == 1))  # An indicator's sd only repeats its mean.
    score, error = in_location.maximum(in_spread), 0.5 * squares.std(0) / variance / math.sqrt(len(squares))
    return score.where(varies, 0.0).nan_to_num(0.0), error.where(measured, 0.0).nan_to_num(0.0)


def judge_mixing(chains: Statistics, *, least_ess: float = LEAST_ESS) -> Mixing:
    """`chains` have shape (chains, draws, ...). Constants and values that are not finite are passed over."""
    suspects: list[tuple[float, str, int]] = []
    sd_error, noisiest = 0.0, ""
    for name, value in chains.items():
        flat = value.reshape(*value.shape[:2], -1)
        if flat.numel():
            width = math.ceil(CHUNK_ELEMENTS / value.shape[:2].numel())
            scores, errors = map(torch.cat, zip(*map(_screen, flat.split(width, 2)), strict=True))
            if (error := float(errors.square().mean().sqrt())) > sd_error:
                sd_error, noisiest = error, name
            worst = scores.topk(min(_SUSPECTS, len(scores)))
            pairs = zip(worst.values.tolist(), worst.indices.tolist(), strict=True)
            suspects += [(score, name, index) for score, index in pairs if score > 0]
    labels, columns = [], []
    for _, name, index in sorted(suspects, reverse=True):
        place = np.unravel_index(index, chains[name].shape[2:])
        column = chains[name].movedim((0, 1), (-2, -1))[tuple(map(int, place))].double()
        unusual = (column != column.median()).double()
        # So few events say nothing about mixing, unless some chain is stuck in one.
        if unusual.mean() > _RARE or unusual.mean(1).max() > 0.5:
            labels.append(f"{name}[{','.join(map(str, place))}]" if place else name)
            columns.append(column)
        if len(columns) == _SUSPECTS:
            break
    if not columns:
        return Mixing()
    draws = torch.stack(columns, -1)
    pooled = draws.flatten(0, 1)
    folded = (draws - pooled.median(0).values).abs()
    r_hats = r_hat(draws).nan_to_num(math.inf, math.inf)
    sizes = (
        torch.fmin(effective_sample_size(draws), effective_sample_size(folded)).nan_to_num(0.0).clamp(min=1)
    )
    low, high = (pooled.kthvalue(math.ceil(share * len(pooled)), 0).values for share in (TAIL, 1 - TAIL))
    stranded = ((draws.amax(1) < low) | (draws.amin(1) > high)).any(0)
    failed = ((r_hats > MAX_R_HAT) | (sizes < least_ess) | stranded).tolist()
    unmixed = tuple(itertools.compress(labels, failed))
    return Mixing(float(r_hats.max()), float(sizes.min()), sd_error, bool(stranded.any()), unmixed, noisiest)
