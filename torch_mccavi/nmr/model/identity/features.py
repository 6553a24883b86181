"""What the learned score is told about each multiplet of a candidate.

Nothing here says which compound it is, or whether it is listed, fitted or a decoy.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_mccavi.nmr.model.search.loss import BANDS, NOISE_ENERGY, Background, band_filters
from torch_mccavi.nmr.model.search.scan import Scanner
from torch_mccavi.nmr.model.search.trials import FILTER_REACH
from torch_mccavi.nmr.model.setup.problem import Problem
from torch_mccavi.nmr.model.signal.templates import add_rows, take

FEATURES = (
    *("visibility", "area ratio", "sharpness", "misfit", "median misfit", "supported"),
    *("least room", "room", "overlap", "measured"),
    *("peaks nearby", "peaks around", "peaks anywhere"),
    *("score", "missing", "shift", "beyond limit", "limit", "shift from siblings", "share of visibility"),
    *("lines", "quantifies", "extra width", "strongly coupled", "template error"),
)
LEAST_MISFIT = 0.06
"""No real entry is better, so a closer match says nothing more about the name."""
MOST_ROOM = 1.0
"""A log ratio to the template's height. More only says that it stands on a hump, as in blood."""
MOST_PEAKS = 768
NEIGHBOURHOODS_HZ = (30.0, 200.0, 1e5)
TALL_ENOUGH = 0.7
"""An unknown peak of this share of a multiplet's height could be taken for it."""


def _signed_log(values: Tensor) -> Tensor:
    return values.sign() * values.abs().log1p()


def under_candidates(scanner: Scanner, residuals: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
    """The `residuals` at the scored points of the trials `index` (B, U, K), and those trials' phases."""
    trials, phases = scanner.trials, scanner.trials.shift.shape[2]
    base = trials.base.gather(1, (index // phases).flatten(1)).view_as(index)
    run = (base[..., None] + scanner.problem.scored.clamp_min(0)[:, :, None]).clamp_max(
        residuals.shape[1] - 1
    )
    return take(residuals, run.flatten(1)).float().view(*run.shape, -1), index % phases


def match(scanner: Scanner, at: Tensor, phase: Tensor, amount: Tensor) -> Tensor:
    """How the templates at these amounts (B, U, K) match what lies `under_candidates`."""
    templates = scanner.templates[..., : BANDS + 1]
    own = templates.gather(2, phase[..., None, None].expand(-1, -1, -1, *templates.shape[3:]))
    own = own * amount.float()[..., None, None]
    data, room, noise, _ = at.split([BANDS, 1, 1, 1], 4)
    scored = (scanner.problem.scored >= 0)[:, :, None, :, None]
    template, height = own.split(BANDS, 4)
    valid = scored & (at[..., -1:] > 0)
    weight = valid / noise

    def total(values: Tensor) -> Tensor:
        return (values * weight).sum((3, 4), keepdim=True)

    # Each band has an amplitude of its own, which stands in for a free width, and the shift is refined.
    band_energy = (template.square() * weight).sum(3, keepdim=True)
    ratio = ((data * template * weight).sum(3, keepdim=True) + 1) / (band_energy + 1)
    by_shift = (templates[:, :, -1] - templates[:, :, 0])[:, :, None, :, :BANDS]
    left = data - ratio * template
    left = left - by_shift * total(left * by_shift) / total(by_shift.square()).clamp_min(1e-12)
    energy, point_energy = band_energy.sum(4, keepdim=True), template.square().sum(4, keepdim=True)
    share = point_energy * weight / energy.clamp_min(1e-12)
    point_misfit = (left.square().sum(4, keepdim=True) + noise) / (point_energy + noise)
    agreement = ((data * template).sum(4, keepdim=True) + noise) / (point_energy + noise)
    spare = ((room + 2) / (height.clamp_min(0) + 2)).log()

    def mean(values: Tensor) -> Tensor:
        return (values * share).sum(3, keepdim=True)

    columns = [
        energy.log1p() / 2,
        _signed_log((ratio * (band_energy + 1)).sum(4, keepdim=True) / (energy + BANDS)),
        _signed_log(ratio[..., :1] - ratio[..., -1:]),
        ((total(left.square()) + 1) / (energy + 1) + LEAST_MISFIT**2).log() / 2,
        mean((point_misfit + LEAST_MISFIT**2).log()) / 2,
        mean(agreement.clamp(0, 1)),
        spare.masked_fill(~valid, MOST_ROOM).amin(3, keepdim=True).clamp_max(MOST_ROOM),
        mean(spare).clamp_max(MOST_ROOM),
        mean((noise / NOISE_ENERGY).log()) / 2,
        valid.sum(3, keepdim=True) / scored.sum(3, keepdim=True).clamp_min(1),
    ]
    return torch.cat(columns, 4)[:, :, :, 0]


def crowding(scanner: Scanner, background: Background, shift: Tensor, amount: Tensor) -> Tensor:
    """The log density of unexplained peaks that are about as tall as each candidate, at three distances."""
    problem = scanner.problem
    residual = pad(problem.data - background.signal, (FILTER_REACH, FILTER_REACH))
    sharp = residual.unfold(1, 2 * FILTER_REACH + 1, 1) @ problem.tensor(band_filters()[:, -1])
    top = (sharp > sharp.roll(1, 1)) & (sharp >= sharp.roll(-1, 1))
    heights, points = (sharp * top * problem.measured).float().topk(min(MOST_PEAKS, sharp.shape[1]))
    moved, widths = shift / problem.spacing[:, None, None], problem.tensor(NEIGHBOURHOODS_HZ).float()
    span = problem.scored.amax(2)[..., None]
    middle = (problem.first_scored[..., None] + span / 2 + moved).float()
    # Peaks under the pattern may be the candidate's own.
    counted = (points[:, None, None] - middle[..., None]).abs_() > span[..., None] / 2
    wanted = TALL_ENOUGH * scanner.templates[:, :, 0, :, BANDS - 1].amax(2)[..., None] * amount
    counted &= heights[:, None, None] > wanted[..., None]

    def nearness(hz: Tensor) -> Tensor:
        apart = (hz[:, None] - problem.expected_hz[..., None]).float()
        return (apart[..., None] / widths).square_().add_(1).reciprocal_()

    counts = counted.float() @ nearness(problem.axis_hz.gather(1, points))
    stride = 4 * FILTER_REACH
    exposure = (nearness(problem.axis_hz[:, ::stride]) * problem.measured[:, None, ::stride, None]).sum(2)
    # Beyond the tallest unknown peak, their number is taken to fall in proportion to their height.
    unseen = (heights[:, :1, None] / wanted.clamp_min(1e-12)).clamp(0.01, 0.5)[..., None]
    return ((counts + unseen) / (stride * exposure[:, :, None] + 1)).log().float()


def _kinds(problem: Problem, template_error: Tensor) -> Tensor:
    lines = problem.major_lines[..., 0]
    error = template_error.masked_fill(problem.protons == 0, torch.inf).amin(1, keepdim=True)
    columns = lines.clamp_min(1).log(), problem.quantifies, problem.extra_width.log1p(), problem.has_variants
    return torch.stack([*columns, error.clamp_min(np.exp(-6)).log().expand_as(lines)], 2)


def context(
    scanner: Scanner,
    background: Background,
    visibility: Tensor,
    score: Tensor,
    missing: Tensor,
    shift: Tensor,
) -> Tensor:
    """The features of position and kind. `shift` counts from where the multiplet is expected."""
    problem = scanner.problem
    # A position cannot be told more finely than a fraction of the line's width.
    limit = torch.hypot(problem.max_shift, problem.half_width[:, None])[..., None]
    relative, weight = shift / limit, visibility.square() + 1e-6

    def siblings(values: Tensor) -> Tensor:
        return take(add_rows(values, problem.owner, problem.metabolites), problem.owner)

    others = (siblings(weight * relative) - weight * relative) / (siblings(weight) - weight + 1)
    columns = [
        _signed_log(score),
        missing,
        relative.abs().clamp_max(1.5),
        (relative.abs() - 1).clamp_min(0).log1p(),
        (limit / problem.half_width[:, None, None]).log().expand_as(shift),
        (relative - others).abs().log1p(),
        weight / siblings(weight),
    ]
    kinds = _kinds(problem, background.error)[:, :, None].expand(*shift.shape, -1)
    return torch.cat([torch.stack(columns, 3), kinds], 3).float()
