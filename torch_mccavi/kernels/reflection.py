"""Straight motion inside a polytope, with specular reflection at its faces, for reflective HMC."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

_LINEAR = 1e-8  # Relative error of a plane.
_REACHES = (1e-3, 1.0, 100.0)  # At which a plane is tested, relative to the size of a coordinate.
_UNITS = (1.0, 1e-5, 1e-10)  # The solver's tolerance is absolute, so a thin region needs finer units.
ROUNDING = 1e-12  # The relative error of a computed position.
_FACES_A_DIMENSION = 4
_REFLECTIONS_A_DIMENSION, _LEAST_REFLECTIONS = 10, 100  # In one step, or a trajectory is abandoned.


class Planes(NamedTuple):
    """Their margins are `position @ normals.T + offsets`."""

    normals: Tensor
    offsets: Tensor


def fit_planes(margins: Callable[[Tensor], Tensor], positions: Tensor) -> tuple[Planes, Tensor]:
    """The margins that are linear in a position, and the indices of the other finite ones."""
    origin = positions[0]
    size = origin.abs() + positions.std(0).nan_to_num(0.0) + 1
    at_origin = margins(origin[None])[0]
    normals = (margins(origin + size.diag()) - at_origin).T / size
    noise = torch.randn(len(_REACHES), len(origin), generator=torch.Generator().manual_seed(0)).to(origin)
    offsets = size * noise * origin.new_tensor(_REACHES).unsqueeze(-1)
    offsets = torch.cat([offsets, -offsets])
    error = margins(origin + offsets) - at_origin - offsets @ normals.T
    linear = (error.abs() <= _LINEAR * (at_origin.abs() + (size + offsets.abs()) @ normals.abs().T)).all(0)
    kept = linear & normals.any(1)
    planes = Planes(normals[kept], (at_origin - normals @ origin)[kept])
    return planes, (~linear & at_origin.isfinite()).nonzero()[:, 0]


def deepest_point(planes: Planes, near: Tensor) -> tuple[Tensor, float] | None:
    """The Chebyshev centre: that of the largest ball inside the planes, with its radius, up to 1.

    None if the solver fails. The radius is 0 if they enclose no volume, and negative if they conflict.
    """
    from scipy.optimize import linprog

    if not len(planes.offsets):
        return None
    lengths = planes.normals.norm(dim=1)
    rows = torch.cat([-planes.normals / lengths[:, None], torch.ones_like(lengths[:, None])], 1).cpu().numpy()
    for unit in _UNITS:
        distances = (planes.normals @ near + planes.offsets) / lengths / unit
        bounds = [*[(None, None)] * len(near), (None, 1)]
        found = linprog(
            [*[0] * len(near), -1], rows, distances.cpu().numpy(), bounds=bounds, method="highs-ipm"
        )
        if not found.success:
            return None
        near = near + unit * near.new_tensor(found.x[:-1])
        if abs(found.x[-1]) > _UNITS[1]:
            break
    radius = unit * float(found.x[-1])
    return near, radius if abs(radius) > ROUNDING * float(near.abs().max()) + _UNITS[1] * _UNITS[-1] else 0.0


class Polytope:
    """Chains that start at `position` and move by `root @ velocity`. Each keeps its side of every plane."""

    def __init__(self, planes: Planes, position: Tensor, root: Tensor) -> None:
        normals = planes.normals @ root
        lengths = normals.norm(dim=1)
        self._normals = normals / lengths.unsqueeze(-1)
        few = len(normals) <= _FACES_A_DIMENSION * len(root)  # Then a reflection needs no matrix product.
        self._cosines = self._normals @ self._normals.T if few else None
        self._distances = torch.addmm(planes.offsets, position, planes.normals.T) / lengths
        self._sides = torch.where(self._distances < 0, -1.0, 1.0).to(position)
        self._distances *= self._sides
        self.abandoned = torch.zeros(len(position), dtype=torch.bool, device=position.device)
        """Which chains were reflected too often to finish a step."""
        self.rounds = 0
        """Of reflections, each made by all the chains at once."""

    def travel(self, velocity: Tensor, time: Tensor) -> Tensor:
        """The displacement in whitened coordinates. `velocity` is reflected in place."""
        if not len(self._normals):
            return time * velocity
        left = time * ~self.abandoned.unsqueeze(-1)
        displacement, distances = torch.zeros_like(velocity), self._distances
        along = velocity @ self._normals.T
        for _ in range(_LEAST_REFLECTIONS + _REFLECTIONS_A_DIMENSION * velocity.shape[1]):
            self.rounds += 1
            rates = along * self._sides
            fastest, face = (rates / distances.clamp_(min=1e-300)).min(1, keepdim=True)
            hits = fastest * left < -1
            elapsed = torch.where(hits, -fastest.reciprocal(), left)
            displacement.addcmul_(elapsed, velocity)
            distances.addcmul_(elapsed, rates)
            if not hits.any():
                return displacement
            left = left - elapsed
            speed = along.gather(1, face) * hits
            velocity.addcmul_(speed, self._normals[face[:, 0]], value=-2)
            if self._cosines is None:
                along = velocity @ self._normals.T
            else:
                along.addcmul_(speed, self._cosines[face[:, 0]], value=-2)
        self.abandoned |= hits[:, 0]
        return displacement
