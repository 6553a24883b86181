"""Numba loops for the template block's sampler."""

import numpy as np

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.model.bases.layout import AREA, PER_MULTIPLET, SHARED
from torch_mccavi.nmr.model.compiled.curves import Geometry, add, dot, fill_curve, mix_shapes
from torch_mccavi.nmr.model.compiled.jit import Indices, kernel

# ruff: noqa: NPY002  (numba's own generator is reached through these names, and is seeded on every call)


@kernel
def seed(value: int) -> None:
    np.random.seed(value)


@kernel
def normal_above(low: float) -> float:
    """A standard normal above the limit, by whichever rejection sampler suits it."""
    if not low < np.inf:
        return low
    if low < 0:
        while True:
            x = np.random.standard_normal()
            if x >= low:
                return x
    excess = 2 / (low + np.hypot(low, 2.0))
    while True:
        gap = np.random.exponential() / (low + excess)
        if np.random.exponential() >= (gap - excess) ** 2 / 2:
            return low + gap


@kernel
def _propose(new: Array, position: Array, first: int, steps: Array, prior: Array) -> float:
    """Fill `new` with a step from the parameters that begin at `first`; return the log prior ratio."""
    for a in range(len(new)):
        new[a] = position[first + a]
    for b in range(len(new)):
        z = np.random.standard_normal()
        for a in range(len(new)):
            new[a] += steps[a, b] * z
    log_ratio = 0.0
    for a in range(len(new)):
        p = first + a
        if not prior[2, p] <= new[a] <= prior[3, p]:
            return -np.inf
        log_ratio += prior[1, p] * ((position[p] - prior[0, p]) ** 2 - (new[a] - prior[0, p]) ** 2) / 2
    return log_ratio


@kernel
def _draw_amounts(
    position: Array,
    local: Array,
    members: Indices,
    start: Indices,
    curves: Array,
    residual: Array,
    precision: float,
    prior_precision: Array,
) -> None:
    column, empty = np.zeros(len(residual)), len(start) - 1
    for m in range(len(members)):
        own = members[m, : (members[m] != empty).sum()]
        length, gradient = 0.0, 0.0
        for u in own:
            add(column[start[u] :], 1 + local[u, AREA], curves[u])
        for u in own:
            length += (1 + local[u, AREA]) * dot(curves[u], column[start[u] :])
            gradient += (1 + local[u, AREA]) * dot(curves[u], residual[start[u] :])
        sd = 1 / np.sqrt(precision * length + prior_precision[m])
        centre = precision * (gradient + length * position[m]) * sd**2
        amount = max(centre + sd * normal_above(-centre / sd), 0.0)
        for u in own:
            add(residual[start[u] :], (position[m] - amount) * (1 + local[u, AREA]), curves[u])
            column[start[u] : start[u] + curves.shape[1]] = 0.0
        position[m] = amount


@kernel
def _residual(
    curves: Array,
    geometry: Geometry,
    shape: tuple[Array, float, float],
    start: Indices,
    owner: Indices,
    amounts: Array,
    local: Array,
    log_width: float,
    target: Array,
    work: Array,
) -> Array:
    """Fill `curves` with the unit curves, and take their signal from the target."""
    residual = target.copy()
    for u in range(len(start)):
        fill_curve(curves[u], geometry, shape, u, start[u], local[u], log_width, work)
        add(residual[start[u] :], -amounts[owner[u]] * (1 + local[u, AREA]), curves[u])
    return residual


@kernel
def template_sweeps(
    geometry: Geometry,
    start: Indices,
    owner: Indices,
    members: Indices,
    prior: Array,
    position: Array,
    target: Array,
    local_steps: Array,
    common_steps: Array,
    common_moves: int,
    precision: float,
    length: int,
    sweeps: int,
) -> tuple[Array, Array, float, Array]:
    """`prior` has the rows mean, precision, lower and upper. `position` is moved in place."""
    count, metabolites, first_common = len(start), len(members), len(position) - SHARED
    local, common = position[metabolites:first_common].reshape(count, PER_MULTIPLET), position[first_common:]
    new_local, new_common = np.zeros(PER_MULTIPLET), np.zeros(SHARED)
    curves, new_curves, work = np.zeros((count, length)), np.zeros((count, length)), np.empty((2, length))
    mean, mean_residual, accepted = np.zeros(len(position)), np.zeros(len(target)), np.zeros(count + 1)
    shape, square = mix_shapes(geometry, common), 0.0
    residual = _residual(curves, geometry, shape, start, owner, position, local, common[0], target, work)

    for _ in range(common_moves):
        log_ratio = _propose(new_common, position, first_common, common_steps, prior)
        if log_ratio == -np.inf:
            continue
        new_shape = mix_shapes(geometry, new_common)
        moved = _residual(
            new_curves, geometry, new_shape, start, owner, position, local, new_common[0], target, work
        )
        if (
            -np.random.exponential()
            < log_ratio + precision * (dot(residual, residual) - dot(moved, moved)) / 2
        ):
            shape, residual, curves, new_curves = new_shape, moved, new_curves, curves
            for term in range(SHARED):
                common[term] = new_common[term]
            accepted[count] += sweeps / common_moves

    for _ in range(sweeps):
        _draw_amounts(position, local, members, start, curves, residual, precision, prior[1])
        for u in range(count):
            log_ratio = _propose(new_local, position, metabolites + u * PER_MULTIPLET, local_steps[u], prior)
            if log_ratio == -np.inf:
                continue
            old, new, seen = curves[u], new_curves[u], residual[start[u] :]
            fill_curve(new, geometry, shape, u, start[u], new_local, common[0], work)
            before, after = (
                position[owner[u]] * (1 + local[u, AREA]),
                position[owner[u]] * (1 + new_local[AREA]),
            )
            for i in range(length):
                change = after * new[i] - before * old[i]
                log_ratio += precision * change * (seen[i] - change / 2)
            if -np.random.exponential() < log_ratio:
                for i in range(length):
                    seen[i] -= after * new[i] - before * old[i]
                    old[i] = new[i]
                for kind in range(PER_MULTIPLET):
                    local[u, kind] = new_local[kind]
                accepted[u] += 1

        add(mean, 1 / sweeps, position)
        add(mean_residual, 1 / sweeps, residual)
        square += dot(residual, residual) / sweeps
    return mean, mean_residual, square, accepted / sweeps
