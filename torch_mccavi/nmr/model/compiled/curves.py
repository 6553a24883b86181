"""Numba loops for the templates and their derivatives."""

from typing import NamedTuple

import numpy as np

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.model.bases.layout import (
    AREA,
    GAUSSIAN,
    PATTERN,
    PER_MULTIPLET,
    SHARED,
    SHIFT,
    STRETCH,
    VARIANTS,
    WIDTH,
)
from torch_mccavi.nmr.model.bases.lineshape import CORE, NODES, NODES_PER_HALF_WIDTH, TAPER
from torch_mccavi.nmr.model.bases.wavelets import TILE
from torch_mccavi.nmr.model.compiled.jit import Indices, kernel


class Geometry(NamedTuple):
    """One spectrum's share of the `Problem` fields of the same names."""

    axis_hz: Array
    axis_gain: Array
    spacing: Array
    expected_hz: Array
    middle: Array
    reach: Array
    first_line: Indices
    lines: Array
    cores: Array
    tails: Array


@kernel
def dot(left: Array, right: Array) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@kernel
def add(total: Array, factor: float, values: Array) -> None:
    for i in range(len(values)):
        total[i] += factor * values[i]


@kernel
def mix_shapes(geometry: Geometry, common: Array) -> tuple[Array, float, float]:
    """At each node, the core and its rise to the next node, then the same for the Gaussian; and the tail."""
    cores, table = geometry.cores, np.zeros((NODES, 4))
    for node in range(NODES):
        for term in range(SHARED - 1):
            table[node, 0] += cores[node, term] * common[1 + term]
        table[node, 2] = cores[node, 0]
    for node in range(NODES - 1):
        table[node, 1] = table[node + 1, 0] - table[node, 0]
        table[node, 3] = table[node + 1, 2] - table[node, 2]
    return table, 1 + dot(geometry.tails[0], common[1:]), dot(geometry.tails[1], common[1:])


@kernel
def _lay_window(geometry: Geometry, u: int, start: int, shift: float, work: Array) -> tuple[int, int, float]:
    """Put Hz and gain in `work`'s first rows, and return a range that holds all the gain that is not 0.

    Its length is whole tiles, so that vectorised loops have no remainder. Last comes the Hz at its start,
    or NaN if the axis is broken there.
    """
    hz, gain, spacing = work[0], work[1], geometry.spacing[0]
    axis_hz, axis_gain = geometry.axis_hz[start:], geometry.axis_gain[start:]
    origin, middle, reach = geometry.expected_hz[u] + shift, geometry.middle[u], geometry.reach[u]
    first, end = len(hz), 0
    for i in range(len(hz)):
        hz[i] = axis_hz[i] - origin
        share = min(max((reach - abs(hz[i] - middle)) / (TAPER * spacing), 0.0), 1.0)
        gain[i] = axis_gain[i] * share * share * (3 - 2 * share)
        first, end = min(first, i if gain[i] else len(hz)), max(end, i + 1 if gain[i] else 0)
    if first >= end:
        return 0, 0, np.nan
    uneven, at_zero = 0, hz[first] - first * spacing
    for i in range(np.uint64(first), np.uint64(end)):
        uneven += abs(hz[i] - at_zero - i * spacing) > spacing
    length = (end - first + TILE - 1) // TILE * TILE
    first = min(first, len(hz) - length)
    return first, first + length, np.nan if uneven else at_zero + first * spacing


@kernel
def _core_range(first_hz: float, count: int, spacing: float, centre: float, inverse_width: float) -> range:
    """Of `count` points from `first_hz` on, those that a line's core may reach. All, if that is NaN."""
    place, reach = (centre - first_hz) / spacing, CORE / inverse_width / spacing + 1
    if place + reach != place + reach:
        return range(np.uint64(0), np.uint64(count))
    low, high = min(max(place - reach, 0.0), count), min(max(place + reach + 1, 0.0), count)
    return range(np.uint64(low), np.uint64(high))


@kernel
def _node(u: float) -> tuple[np.uint64, float]:
    place = min(max((u + CORE) * NODES_PER_HALF_WIDTH, 0.0), NODES - 1.0)
    # The last clamp keeps a NaN from indexing outside the table.
    node = min(np.uint64(place), np.uint64(NODES - 2))
    return node, place - node


@kernel
def _variant(geometry: Geometry, u: int, pattern: float) -> tuple[Array, float]:
    """The multiplet's lines at the nearest whole `pattern`, and what is left of that."""
    whole = min(max(np.rint(pattern), -VARIANTS), VARIANTS) if pattern == pattern else 0.0
    return geometry.lines[
        geometry.first_line[u] : geometry.first_line[u + 1], VARIANTS + int(whole)
    ], pattern - whole


@kernel
def add_lines(
    out: Array,
    hz: Array,
    first_hz: float,
    geometry: Geometry,
    shape: tuple[Array, float, float],
    u: int,
    local: Array,
    log_width: float,
) -> None:
    """Add multiplet `u` at unit amplitude, at the offsets `hz` from it."""
    table, absorption, dispersion = shape
    inverse_width, gaussian_share = np.exp(-log_width - local[WIDTH]), local[GAUSSIAN]
    lines, rest = _variant(geometry, u, local[PATTERN])
    for line in range(len(lines)):
        if lines[line, 1] == 0 and lines[line, 3] == 0:
            continue
        centre = (lines[line, 0] + rest * lines[line, 2]) * (1 + local[STRETCH])
        height = (lines[line, 1] + rest * lines[line, 3]) * inverse_width
        a, b = height * (absorption - gaussian_share) / np.pi, height * dispersion / np.pi
        for i in range(len(hz)):
            x = (hz[i] - centre) * inverse_width
            out[i] += (a + b * x) / (1 + x * x)
        for i in _core_range(first_hz, len(hz), geometry.spacing[0], centre, inverse_width):
            node, fraction = _node((hz[i] - centre) * inverse_width)
            rise = table[node, 1] + gaussian_share * table[node, 3]
            out[i] += height * (table[node, 0] + gaussian_share * table[node, 2] + fraction * rise)


@kernel
def fill_curve(
    curve: Array,
    geometry: Geometry,
    shape: tuple[Array, float, float],
    u: int,
    start: int,
    local: Array,
    log_width: float,
    work: Array,
) -> None:
    first, end, first_hz = _lay_window(geometry, u, start, local[SHIFT], work)
    curve[:] = 0.0
    gain, out = work[1, first:end], curve[first:end]
    add_lines(out, work[0, first:end], first_hz, geometry, shape, u, local, log_width)
    for i in range(len(out)):
        out[i] *= gain[i]


@kernel
def unit_curves(geometry: Geometry, start: Indices, local: Array, common: Array, length: int) -> Array:
    curves, work = np.empty((len(start), length)), np.empty((2, length))
    shape = mix_shapes(geometry, common)
    for u in range(len(start)):
        fill_curve(curves[u], geometry, shape, u, start[u], local[u], common[0], work)
    return curves


@kernel
def assemble(start: Indices, curves: Array, points: int) -> Array:
    total = np.zeros(points)
    for u in range(len(start)):
        add(total[start[u] :], 1.0, curves[u])
    return total


@kernel
def combine(start: Indices, columns: Array, weights: Array, out: Array) -> Array:
    """Add to each row of `out` (K, n) the `columns`, times that row's `weights` (K, U, PER_MULTIPLET)."""
    for u in range(len(start)):
        for k in range(len(out)):
            for kind in range(PER_MULTIPLET):
                add(out[k, start[u] :], weights[k, u, kind], columns[u, kind])
    return out


@kernel
def project(start: Indices, columns: Array, values: Array) -> Array:
    """The products (U, PER_MULTIPLET, K) of the `columns` with each row of `values` (K, n)."""
    out = np.empty((len(start), PER_MULTIPLET, len(values)))
    for u in range(len(start)):
        for k in range(len(values)):
            for kind in range(PER_MULTIPLET):
                out[u, kind, k] = dot(columns[u, kind], values[k, start[u] :])
    return out


@kernel
def derivatives(
    geometry: Geometry, start: Indices, local: Array, common: Array, amplitude: Array, length: int
) -> tuple[Array, Array]:
    points, spacing, cores = len(geometry.axis_hz), geometry.spacing[0], geometry.cores
    columns, shared = np.empty((len(start), PER_MULTIPLET, length)), np.zeros((SHARED, points))
    # The finer terms' cores, and the Lorentzian that their tails share, summed over all multiplets.
    fine, tail = np.zeros((points, SHARED - 3)), np.zeros(points)
    table, absorption, dispersion = shape = mix_shapes(geometry, common)
    work = np.empty((4, length))
    for u in range(len(start)):
        columns[u] = 0.0
        if amplitude[u] == 0:  # An absent compound can only grow, so it needs no other column.
            fill_curve(columns[u, AREA], geometry, shape, u, start[u], local[u], common[0], work)
            continue
        first, end, first_hz = _lay_window(geometry, u, start[u], local[u, SHIFT], work)
        work[2:], at = 0.0, start[u] + first
        hz, gain, lorentzian, dispersive = (
            work[0, first:end],
            work[1, first:end],
            work[2, first:end],
            work[3, first:end],
        )
        area, shift, width = (
            columns[u, AREA, first:end],
            columns[u, SHIFT, first:end],
            columns[u, WIDTH, first:end],
        )
        pattern, stretch = columns[u, PATTERN, first:end], columns[u, STRETCH, first:end]
        gaussian = columns[u, GAUSSIAN, first:end]
        inverse_width, gaussian_share = np.exp(-common[0] - local[u, WIDTH]), local[u, GAUSSIAN]
        a, b, spread = (absorption - gaussian_share) / np.pi, dispersion / np.pi, 1 + local[u, STRETCH]
        lines, rest = _variant(geometry, u, local[u, PATTERN])
        for line in range(len(lines)):
            if lines[line, 1] == 0 and lines[line, 3] == 0:
                continue
            offset = lines[line, 0] + rest * lines[line, 2]
            height = (lines[line, 1] + rest * lines[line, 3]) * inverse_width
            centre, by_shift = offset * spread, -height * inverse_width
            height_change, centre_change = lines[line, 3] * inverse_width, lines[line, 2] * spread
            for i in range(len(hz)):
                x = (hz[i] - centre) * inverse_width
                fall = 1 / (1 + x * x)
                value = (a + b * x) * fall
                moved = by_shift * (b - 2 * x * value) * fall
                lorentzian[i] += height * fall
                dispersive[i] += height * fall * x
                shift[i] += moved
                stretch[i] += moved * offset
                pattern[i] += height_change * value + centre_change * moved
            for i in _core_range(first_hz, len(hz), spacing, centre, inverse_width):
                node, fraction = _node((hz[i] - centre) * inverse_width)
                rise = table[node, 1] + gaussian_share * table[node, 3]
                value = table[node, 0] + gaussian_share * table[node, 2] + fraction * rise
                moved = by_shift * NODES_PER_HALF_WIDTH * rise
                area[i] += height * value
                shift[i] += moved
                stretch[i] += moved * offset
                pattern[i] += height_change * value + centre_change * moved
                gaussian[i] += height * (table[node, 2] + fraction * table[node, 3])
                size, point = amplitude[u] * gain[i] * height, np.uint64(at) + i
                below, above = size * (1 - fraction), size * fraction
                for term in range(SHARED - 3):
                    fine[point, term] += (
                        below * cores[node, 2 + term] + above * cores[node + np.uint64(1), 2 + term]
                    )
        for i in range(len(hz)):
            area[i] += a * lorentzian[i] + b * dispersive[i]
            width[i] = hz[i] * shift[i] - spread * stretch[i] - area[i]
        for i in range(len(hz)):
            gaussian[i] -= lorentzian[i] / np.pi
            lorentzian[i] *= gain[i]
            dispersive[i] *= gain[i]
        for kind in range(PER_MULTIPLET):
            column = columns[u, kind, first:end]
            for i in range(len(hz)):
                column[i] *= gain[i]
        add(shared[0, at:], amplitude[u], width)
        add(shared[1, at:], amplitude[u], gaussian)
        add(shared[2, at:], amplitude[u] / np.pi, dispersive)
        add(tail[at:], amplitude[u] / np.pi, lorentzian)
    for i in range(points):
        for term in range(SHARED - 3):
            shared[3 + term, i] = fine[i, term] + geometry.tails[0, 2 + term] * tail[i]
    return columns, shared
