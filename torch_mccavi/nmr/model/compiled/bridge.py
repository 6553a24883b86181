"""The numba kernels behind the torch path's names and signatures, for a batch of one spectrum."""

from __future__ import annotations

from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_mccavi.factors import Step
from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.model.bases.layout import AREA
from torch_mccavi.nmr.model.bases.wavelets import TILE, window_matrix
from torch_mccavi.nmr.model.compiled import curves, samplers, scan, skyline, tiles
from torch_mccavi.nmr.model.compiled.jit import has_cached_code

if TYPE_CHECKING:
    from torch_mccavi.nmr.model.posterior.priors import Prior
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


class _Skyline:
    def __init__(self, factor: skyline.Factor) -> None:
        self._factor = factor

    def forward(self, vectors: Tensor) -> Tensor:
        return batched(skyline.forward(self._factor, *arrays(vectors)))

    def backward(self, vectors: Tensor) -> Tensor:
        return batched(skyline.backward(self._factor, *arrays(vectors)))


@lru_cache(maxsize=32)
def _window_matrix(length: int) -> NDArray[np.float32]:
    return window_matrix(length).astype(np.float32)


def _window_coefficients(problem: Problem, local: Array) -> NDArray[np.float32]:
    """Those of (U, K, L), each as far as its multiplet reaches. A curvature needs only single precision."""
    lengths = np.maximum(
        TILE * (local.shape[2] // TILE - (local[:, AREA, ::-1] != 0).argmax(axis=1) // TILE), TILE
    )
    coefficients = np.zeros(local.shape, np.float32)
    for length in np.unique(lengths):
        rows = np.flatnonzero(lengths == length)
        flat = local[rows, :, :length].astype(np.float32).reshape(-1, length)
        coefficients[rows, :, :length] = (flat @ _window_matrix(length)).reshape(len(rows), -1, length)
    return coefficients


def factorise(problem: Problem, linear: Linearisation, weights: Tensor, prior_precision: Tensor) -> _Skyline:
    root, start, (local,) = weights.sqrt(), linear.windows.start, arrays(linear.local)
    allowance = (problem.split(prior_precision)[1] / linear.scale.square()).flatten(1)
    columns = skyline.weigh_columns(
        _window_coefficients(problem, local), local, *arrays(start, root, allowance)
    )
    shared = torch.stack([problem.transform.forward(linear.shared), linear.shared], 2) * root[:, None]
    rest = arrays(shared, start, linear.scale.flatten(1), linear.area, problem.owner, prior_precision)
    return _Skyline(skyline.factorise(*columns, *rest))


def shift_scores(
    problem: Problem, trials: Trials, seen: Tensor, drawn: Tensor, amounts: Tensor, log_prior: Tensor
) -> tuple[Tensor, Tensor]:
    layout = trials.owner, trials.base, trials.points, trials.evidence
    scores, shifts = scan.shift_scores(*arrays(seen, drawn, amounts.float(), log_prior, *layout))
    return batched(scores).double(), batched(shifts).long()


def filter_at(problem: Problem, curves: Tensor, first: Tensor, filters: Tensor) -> Tensor:
    return batched(scan.filter_at(*arrays(curves, first), filters.T.contiguous().numpy()))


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
    skyline.weigh_columns,
    skyline.factorise,
    skyline.forward,
    skyline.backward,
    tiles.map_periodic,
    scan.shift_scores,
    scan.filter_at,
    samplers.template_sweeps,
)


def is_loaded() -> bool:
    return all(kernel.signatures for kernel in _ENTRY_POINTS)


def is_cached() -> bool:
    return is_loaded() or all(has_cached_code(kernel) for kernel in _ENTRY_POINTS)
