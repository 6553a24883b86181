"""The numba kernels behind the torch path's names and signatures, for a batch of one spectrum."""

from __future__ import annotations

from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torch_mccavi.factors import Step
from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.model.compiled import curves, samplers, scan, skyline, tiles
from torch_mccavi.nmr.model.compiled.jit import has_cached_code

if TYPE_CHECKING:
    from torch_mccavi.nmr.model.posterior.priors import Prior
    from torch_mccavi.nmr.model.search.scan import Background
    from torch_mccavi.nmr.model.search.trials import Trials
    from torch_mccavi.nmr.model.setup.problem import Problem
    from torch_mccavi.nmr.model.setup.tiled import TileRows
    from torch_mccavi.nmr.model.signal.linearisation import Linearisation
    from torch_mccavi.nmr.model.signal.templates import Windows


def arrays(*tensors: Tensor) -> list[Array]:
    """Views of the batch's only spectrum."""
    return [tensor.contiguous().numpy()[0] for tensor in tensors]


def batched(array: Array) -> Tensor:
    return torch.from_numpy(array[None])


def periodic(rows: TileRows, values: Tensor) -> Tensor:
    flat = np.ascontiguousarray(values.numpy()).reshape(-1, values.shape[-1])
    return torch.from_numpy(tiles.map_periodic(flat, rows.rows, rows.supports).reshape(values.shape))


@lru_cache(maxsize=2)
def _geometry(problem: Problem) -> curves.Geometry:
    fields: dict[str, Any] = {name: getattr(problem, name).numpy() for name in curves.Geometry._fields}
    batched_fields = fields.keys() - {"spacing", "cores", "tails"}
    return curves.Geometry(**fields | {name: fields[name][0] for name in batched_fields})


def unit_curves(problem: Problem, parameters: Tensor, windows: Windows) -> Tensor:
    varying = arrays(windows.start, *problem.split(parameters)[1:])
    return batched(curves.unit_curves(_geometry(problem), *varying, len(problem.window)))


def derivatives(
    problem: Problem, parameters: Tensor, windows: Windows, amplitude: Tensor
) -> tuple[Tensor, Tensor]:
    varying = arrays(windows.start, *problem.split(parameters)[1:], amplitude)
    local, shared = curves.derivatives(_geometry(problem), *varying, len(problem.window))
    return batched(local), batched(shared)


def assemble(problem: Problem, windows: Windows, values: Tensor) -> Tensor:
    return batched(curves.assemble(*arrays(windows.start, values), problem.data.shape[1]))


class _Skyline:
    def __init__(self, factor: skyline.Factor) -> None:
        self._factor = factor

    def forward(self, vectors: Tensor) -> Tensor:
        return batched(skyline.forward(self._factor, *arrays(vectors)))

    def backward(self, vectors: Tensor) -> Tensor:
        return batched(skyline.backward(self._factor, *arrays(vectors)))


def factorise(problem: Problem, linear: Linearisation, weights: Tensor, prior_precision: Tensor) -> _Skyline:
    root, start = weights.sqrt(), linear.windows.start
    allowance = (problem.split(prior_precision)[1] / linear.scale.square()).flatten(1)
    columns = skyline.weigh_columns(*arrays(linear.local, start, root, allowance))
    shared = torch.stack([problem.transform.forward(linear.shared), linear.shared], 2) * root[:, None]
    rest = arrays(shared, start, linear.scale.flatten(1), linear.area, problem.owner, prior_precision)
    return _Skyline(skyline.factorise(*columns, *rest))


def shift_scores(
    problem: Problem, trials: Trials, seen: Tensor, drawn: Tensor, amounts: Tensor, log_prior: Tensor
) -> tuple[Tensor, Tensor]:
    layout = trials.owner, trials.base, trials.points, trials.evidence
    scores, shifts = scan.shift_scores(*arrays(seen, drawn, amounts.float(), log_prior, *layout))
    return batched(scores).double(), batched(shifts).long()


def filtered_templates(
    problem: Problem, parameters: Tensor, windows: Windows, twin: Tensor, first: Tensor, filters: Tensor
) -> Tensor:
    varying = arrays(windows.start, *problem.split(parameters)[1:], twin, first, filters.T[None])
    return batched(scan.filtered_templates(_geometry(problem), *varying, len(problem.window)))


def seen_along(
    problem: Problem,
    trials: Trials,
    background: Background,
    restored: tuple[Tensor, ...],
    filters: Tensor,
    noise_energy: float,
) -> Tensor:
    windows, own, error, signal, baseline, variance = background
    sources = torch.stack([windows.start, *restored], 1)[:, 1:]  # There may be none.
    fit = problem.data - signal, baseline, variance, windows.start, own, error, sources
    runs = trials.run_owner, trials.run_point, trials.run_valid
    return batched(scan.seen_along(*arrays(*fit, *runs, filters.T[None]), noise_energy))


def template_sweeps(
    problem: Problem,
    prior: Prior,
    windows: Windows,
    position: Tensor,
    target: Tensor,
    precision: Tensor,
    proposals: tuple[Tensor, Tensor, int],
    step: Step,
) -> tuple[Tensor, ...]:
    samplers.seed(int(torch.randint(2**32, (), generator=step.generator)))
    position = prior.clamp(position)
    box = torch.stack([prior.mean, prior.precision, prior.lower, prior.upper], 1)
    averages = samplers.template_sweeps(
        _geometry(problem),
        *arrays(windows.start, problem.owner, problem.members, box, position, target, *proposals[:2]),
        proposals[2],
        float(precision),
        len(problem.window),
        step.size,
    )
    return position, *(batched(np.asarray(average)) for average in averages)


_ENTRY_POINTS = (
    curves.unit_curves,
    curves.derivatives,
    curves.assemble,
    skyline.weigh_columns,
    skyline.factorise,
    skyline.forward,
    skyline.backward,
    tiles.map_periodic,
    scan.shift_scores,
    scan.filtered_templates,
    scan.seen_along,
    samplers.template_sweeps,
)


def is_loaded() -> bool:
    return all(kernel.signatures for kernel in _ENTRY_POINTS)


def is_cached() -> bool:
    return is_loaded() or all(has_cached_code(kernel) for kernel in _ENTRY_POINTS)
