"""The numba kernels behind the torch path's signatures, for a batch of one spectrum."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torch_mccavi.factors import Step
from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.model.bases.layout import PER_MULTIPLET, SHARED
from torch_mccavi.nmr.model.bases.wavelets import tile_basis, tile_supports
from torch_mccavi.nmr.model.compiled import curves, samplers, scan, skyline, tiles
from torch_mccavi.nmr.model.compiled.jit import Indices, has_cached_code

if TYPE_CHECKING:
    from torch_mccavi.nmr.model.posterior.priors import Prior
    from torch_mccavi.nmr.model.setup.problem import Problem
    from torch_mccavi.nmr.model.setup.tiled import TileRows


def arrays(*tensors: Tensor) -> list[Array]:
    """Views of the batch's only spectrum."""
    return [tensor.contiguous().numpy()[0] for tensor in tensors]


def batched(array: Array) -> Tensor:
    return torch.from_numpy(array[None])


def periodic(rows: TileRows, values: Tensor) -> Tensor:
    flat = np.ascontiguousarray(values.numpy()).reshape(-1, values.shape[-1])
    return torch.from_numpy(tiles.map_periodic(flat, rows.rows, rows.supports).reshape(values.shape))


def windowed(rows: TileRows, windows: Tensor, extent: Tensor) -> Tensor:
    return batched(tiles.map_windows(*arrays(windows, extent), rows.rows, rows.supports))


def _template_arguments(problem: Problem, parameters: Tensor) -> list[Array]:
    _, local, common = problem.split(parameters)
    return [problem.shapes.numpy(), *arrays(problem.lines, problem.first_line, problem.extent, local, common)]


def unit_curves(problem: Problem, parameters: Tensor, hz: Tensor, gain: Tensor) -> Tensor:
    return batched(curves.unit_curves(*_template_arguments(problem, parameters), *arrays(hz, gain)))


def derivatives(problem: Problem, parameters: Tensor, amplitude: Tensor) -> tuple[Tensor, Tensor]:
    local, terms = curves.derivatives(
        *_template_arguments(problem, parameters),
        *arrays(problem.hz, problem.gain, problem.window, amplitude),
        problem.data.shape[1],
    )
    return batched(local), batched(terms)


def gram(problem: Problem, local: Tensor, wide: Tensor, weight: Tensor) -> Tensor:
    return batched(curves.gram(*arrays(local, wide, weight, problem.window, problem.extent, problem.pairs)))


def _by_position(problem: Problem) -> Indices:
    """The parameters' indices: the locals from low ppm to high, then those that reach everywhere."""
    window, extent = arrays(problem.window, problem.extent)
    first, end = problem.metabolites, problem.metabolites + problem.multiplets * PER_MULTIPLET
    local = np.arange(first, end).reshape(-1, PER_MULTIPLET)[
        np.argsort(window[:, 0] + extent[:, 1], kind="stable")
    ]
    return np.concatenate([local.ravel(), np.arange(first), np.arange(end, end + SHARED)])


def solve(problem: Problem, matrix: Tensor, diagonal: Tensor, vector: Tensor) -> Tensor:
    return batched(skyline.solve(*arrays(matrix, diagonal, vector), _by_position(problem)))


def inverse_diagonal(problem: Problem, matrix: Tensor, diagonal: Tensor) -> Tensor:
    return batched(skyline.inverse_diagonal(*arrays(matrix, diagonal), _by_position(problem)))


def shift_scores(
    problem: Problem, tensors: tuple[Tensor, ...], constants: tuple[float, ...]
) -> tuple[Tensor, Tensor]:
    scores, shifts = scan.shift_scores(*arrays(*tensors), *constants)
    return batched(scores), batched(shifts)


def _seed(step: Step) -> None:
    samplers.seed(int(torch.randint(2**32, (), generator=step.generator)))


def wavelet_sweeps(
    problem: Problem, state: tuple[Tensor, ...], bound_sd: Tensor, clear_sd: float, step: Step
) -> tuple[Tensor, Tensor, Tensor]:
    tensors = *state[:2], problem.transform.inverse(state[0]), *state[2:]
    _seed(step)
    offset, square, gap = samplers.wavelet_sweeps(
        *arrays(*tensors), tile_basis(), tile_supports(), float(bound_sd), clear_sd, step.size
    )
    return batched(offset), batched(square), batched(np.array(gap))


def template_sweeps(
    problem: Problem,
    prior: Prior,
    position: Tensor,
    target: Tensor,
    precision: Tensor,
    proposals: tuple[Tensor, Tensor],
    step: Step,
) -> tuple[Tensor, ...]:
    _seed(step)
    position = prior.clamp(position)
    averages = samplers.template_sweeps(
        problem.shapes.numpy(),
        *arrays(problem.lines, problem.first_line, problem.extent, problem.hz, problem.gain, problem.window),
        *arrays(
            problem.owner,
            problem.members,
            torch.stack([prior.mean, prior.precision, prior.lower, prior.upper], 1),
        ),
        *arrays(position, target, *proposals),
        float(precision),
        step.size,
    )
    return position, *(batched(np.asarray(average)) for average in averages)


_ENTRY_POINTS = (
    curves.unit_curves,
    curves.derivatives,
    curves.gram,
    skyline.solve,
    skyline.inverse_diagonal,
    tiles.map_periodic,
    tiles.map_windows,
    scan.shift_scores,
    samplers.wavelet_sweeps,
    samplers.template_sweeps,
)


def is_loaded() -> bool:
    return all(kernel.signatures for kernel in _ENTRY_POINTS)


def is_cached() -> bool:
    return is_loaded() or all(has_cached_code(kernel) for kernel in _ENTRY_POINTS)
