"""Numba loops for the two sampled blocks."""

import numpy as np

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.model.bases.layout import AREA, PER_MULTIPLET, SHARED
from torch_mccavi.nmr.model.bases.wavelets import REACH, TILE
from torch_mccavi.nmr.model.compiled.curves import dot, fill_curve, mix_shapes
from torch_mccavi.nmr.model.compiled.jit import Indices, kernel

# ruff: noqa: NPY002  (numba's own generator is reached through these names, and is seeded on every call)


@kernel
def seed(value: int) -> None:
    np.random.seed(value)


@kernel
def truncated_normal(low: float, high: float) -> float:
    """A standard normal between the limits, by whichever rejection sampler suits them."""
    if not low < high:
        return low
    sign = 1.0
    if high < -low:
        low, high, sign = -high, -low, -1.0
    nearest = max(low, 0.0)
    if (high - low) * (1 + nearest) < 2:
        while True:
            x = low + (high - low) * np.random.random()
            if np.random.exponential() >= (x - nearest) * (x + nearest) / 2:
                return sign * x
    if low < 0.3:
        while True:
            x = np.random.standard_normal()
            x = abs(x) if low >= 0 else x
            if low <= x <= high:
                return sign * x
    excess = 2 / (low + np.hypot(low, 2.0))
    while True:
        gap = np.random.exponential() / (low + excess)
        if low + gap <= high and np.random.exponential() >= (gap - excess) ** 2 / 2:
            return sign * (low + gap)


@kernel
def _limits(slack: Array, wavelet: Array) -> tuple[float, float]:
    """How far a coefficient can fall and rise."""
    most, least = 0.0, 0.0
    for i in range(len(wavelet)):
        pressure = wavelet[i] / max(slack[i], 1e-30)
        most, least = max(most, pressure), min(least, pressure)
    return -1 / most, -1 / least


@kernel
def _binds(slack: Array, wavelet: Array, down: float, up: float) -> bool:
    """Whether a move anywhere from `down` to `up` breaks the bound. Unlike `_limits`, this vectorises."""
    broken = 0
    for i in range(len(wavelet)):
        broken += (slack[i] + down * wavelet[i] < 0) | (slack[i] + up * wavelet[i] < 0)
    return broken > 0


@kernel
def wavelet_sweeps(
    coefficients: Array,
    bound: Array,
    signal: Array,
    mean: Array,
    sd: Array,
    level: Array,
    basis: Array,
    supports: Indices,
    bound_sd: float,
    clear_sd: float,
    sweeps: int,
) -> tuple[Array, Array, float]:
    points, margin = len(signal), REACH * TILE
    offset, square, gap = np.zeros(points), np.zeros(points), 0.0
    # The slack is periodic; a copy of each end lies beyond the other, so that every support is one slice.
    slack = np.empty(points + 2 * margin)
    for _ in range(sweeps):
        for i in range(points):
            depth = bound_sd * truncated_normal(max(level[i] - signal[i], 0.0) / bound_sd, np.inf)
            bound[i] = min(level[i] - depth, signal[i])
            gap += depth**2
            slack[margin + i] = signal[i] - bound[i]
        for i in range(margin):
            slack[i], slack[margin + points + i] = slack[points + i], slack[margin + i]
        for k in range(points):
            slot = k % TILE
            first, end = k - slot + supports[slot, 0], k - slot + supports[slot, 1]
            room, wavelet = slack[first:end], basis[slot, supports[slot, 0] : supports[slot, 1]]
            centre = mean[k] - coefficients[k]
            if _binds(room, wavelet, centre - clear_sd * sd[k], centre + clear_sd * sd[k]):
                low, high = _limits(room, wavelet)
                z = truncated_normal((low - centre) / sd[k], (high - centre) / sd[k])
                change = min(max(centre + sd[k] * z, low), high)
                offset[k] += change - centre
                square[k] += (change - centre) ** 2
            else:
                change = centre + sd[k] * truncated_normal(-clear_sd, clear_sd)
                square[k] += sd[k] ** 2
            coefficients[k] += change
            for i in range(len(wavelet)):
                room[i] += change * wavelet[i]
            for i in range(first, min(end, 2 * margin)):
                slack[i + points] = slack[i]
            for i in range(max(first, points), end):
                slack[i - points] = slack[i]
        for i in range(points):
            signal[i] = slack[margin + i] + bound[i]
    return offset / sweeps, square / sweeps, gap / sweeps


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
def _add(total: Array, factor: float, values: Array) -> None:
    for i in range(len(values)):
        total[i] += factor * values[i]


@kernel
def template_sweeps(
    shapes: Array,
    lines: Array,
    first_line: Indices,
    extent: Indices,
    hz: Array,
    gain: Array,
    window: Indices,
    owner: Indices,
    members: Indices,
    prior: Array,
    position: Array,
    target: Array,
    local_steps: Array,
    common_steps: Array,
    precision: float,
    sweeps: int,
) -> tuple[Array, Array, float, Array]:
    """`prior` has the rows mean, precision, lower and upper. `position` is moved in place."""
    count, metabolites, points = len(hz), len(members), len(target)
    first_common = len(position) - SHARED
    local = position[metabolites:first_common].reshape(count, PER_MULTIPLET)
    common = position[first_common:]
    new_local, new_common = np.zeros(PER_MULTIPLET), np.zeros(SHARED)
    curves, new_curves, column = np.zeros(hz.shape), np.zeros(hz.shape), np.zeros(points)
    mean, mean_residual, accepted, square = (
        np.zeros(len(position)),
        np.zeros(points),
        np.zeros(count + 1),
        0.0,
    )
    table, residual = mix_shapes(shapes, common), target.copy()

    # Sweep -1 only draws the curves, by accepting the line shape as it stands.
    for sweep in range(-1, sweeps):
        for m in range(metabolites if sweep >= 0 else 0):
            length, slope = 0.0, 0.0
            for u in members[m]:
                _add(column[window[u, 0] :], 1 + local[u, AREA], curves[u])
            for u in members[m]:
                length += (1 + local[u, AREA]) * dot(curves[u], column[window[u, 0] :])
                slope += (1 + local[u, AREA]) * dot(curves[u], residual[window[u, 0] :])
            sd = 1 / np.sqrt(precision * length + prior[1, m])
            centre = precision * (slope + length * position[m]) * sd**2
            amount = max(centre + sd * truncated_normal(-centre / sd, np.inf), 0.0)
            for u in members[m]:
                _add(residual[window[u, 0] :], (position[m] - amount) * (1 + local[u, AREA]), curves[u])
                for i in range(hz.shape[1]):
                    column[window[u, i]] = 0.0
            position[m] = amount

        for u in range(count if sweep >= 0 else 0):
            log_ratio = _propose(new_local, position, metabolites + u * PER_MULTIPLET, local_steps[u], prior)
            if log_ratio == -np.inf:
                continue
            a, b = extent[u]
            old, new, seen = curves[u, a:b], new_curves[u, a:b], residual[window[u, 0] + a :]
            fill_curve(
                new,
                table,
                lines[first_line[u] : first_line[u + 1]],
                new_local,
                common[0],
                hz[u, a:b],
                gain[u, a:b],
            )
            before, after = (
                position[owner[u]] * (1 + local[u, AREA]),
                position[owner[u]] * (1 + new_local[AREA]),
            )
            for i in range(b - a):
                change = after * new[i] - before * old[i]
                log_ratio += precision * change * (seen[i] - change / 2)
            if -np.random.exponential() < log_ratio:
                for i in range(b - a):
                    seen[i] -= after * new[i] - before * old[i]
                    old[i] = new[i]
                for kind in range(PER_MULTIPLET):
                    local[u, kind] = new_local[kind]
                accepted[u] += 1

        log_ratio = _propose(new_common, position, first_common, common_steps * (sweep >= 0), prior)
        if log_ratio > -np.inf:
            new_table, new_residual = mix_shapes(shapes, new_common), target.copy()
            for u in range(count):
                a, b = extent[u]
                own = lines[first_line[u] : first_line[u + 1]]
                fill_curve(
                    new_curves[u, a:b], new_table, own, local[u], new_common[0], hz[u, a:b], gain[u, a:b]
                )
                _add(new_residual[window[u, 0] :], -position[owner[u]] * (1 + local[u, AREA]), new_curves[u])
            log_ratio += precision * (dot(residual, residual) - dot(new_residual, new_residual)) / 2
            if sweep < 0 or -np.random.exponential() < log_ratio:
                table, residual, curves, new_curves = new_table, new_residual, new_curves, curves
                for term in range(SHARED):
                    common[term] = new_common[term]
                accepted[count] += sweep >= 0
        if sweep >= 0:
            _add(mean, 1 / sweeps, position)
            _add(mean_residual, 1 / sweeps, residual)
            square += dot(residual, residual) / sweeps
    return mean, mean_residual, square, accepted / sweeps
