"""Numba loops for templates and their normal equations."""

import numpy as np

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.model.bases.layout import AREA, BLUNTNESS, PER_MULTIPLET, ROOF, SHIFT, STRETCH, WIDTH
from torch_mccavi.nmr.model.bases.lineshape import NODES
from torch_mccavi.nmr.model.compiled.jit import Indices, kernel

HALF = (NODES - 1) / 2


@kernel
def mix_shapes(shapes: Array, common: Array) -> Array:
    """At each node, the line shape and its rise to the next node; then the same for the Gaussian term."""
    table = np.zeros((NODES, 4))
    for node in range(NODES):
        value = shapes[node, 0]
        for term in range(1, shapes.shape[1]):
            value += shapes[node, term] * common[term]
        table[node, 0], table[node, 2] = value, shapes[node, 1]
    for node in range(NODES - 1):
        table[node, 1], table[node, 3] = (
            table[node + 1, 0] - table[node, 0],
            table[node + 1, 2] - table[node, 2],
        )
    return table


@kernel
def fill_curve(
    curve: Array, table: Array, lines: Array, local: Array, log_width: float, hz: Array, gain: Array
) -> None:
    narrowness, blunt = np.exp(-log_width - local[WIDTH]), local[BLUNTNESS]
    for i in range(len(curve)):
        curve[i] = 0.0
    for line in range(len(lines)):
        centre = local[SHIFT] + lines[line, 0] * (1 + local[STRETCH])
        height = lines[line, 1] * (1 + local[ROOF] * lines[line, 2]) * narrowness
        for i in range(len(curve)):
            u = (hz[i] - centre) * narrowness
            place = (u / (1 + abs(u)) + 1) * HALF
            # The clamp keeps a NaN from indexing outside the table.
            node = min(np.uint32(place), np.uint32(NODES - 1))
            low, rise = table[node, 0] + blunt * table[node, 2], table[node, 1] + blunt * table[node, 3]
            curve[i] += height * gain[i] * (low + (place - node) * rise)


@kernel
def unit_curves(
    shapes: Array,
    lines: Array,
    first_line: Indices,
    extent: Indices,
    local: Array,
    common: Array,
    hz: Array,
    gain: Array,
) -> Array:
    curves = np.zeros(hz.shape)
    table = mix_shapes(shapes, common)
    for u in range(len(hz)):
        a, b = extent[u]
        own = lines[first_line[u] : first_line[u + 1]]
        fill_curve(curves[u, a:b], table, own, local[u], common[0], hz[u, a:b], gain[u, a:b])
    return curves


@kernel
def derivatives(
    shapes: Array,
    lines: Array,
    first_line: Indices,
    extent: Indices,
    local: Array,
    common: Array,
    hz: Array,
    gain: Array,
    window: Indices,
    amplitude: Array,
    points: int,
) -> tuple[Array, Array]:
    columns = np.zeros((len(hz), PER_MULTIPLET, hz.shape[1]))
    terms = np.zeros((points, shapes.shape[1]))
    table = mix_shapes(shapes, common)
    for m in range(len(hz)):
        narrowness, blunt = np.exp(-common[0] - local[m, WIDTH]), local[m, BLUNTNESS]
        for line in range(first_line[m], first_line[m + 1]):
            offset, area, lean = lines[line]
            centre = local[m, SHIFT] + offset * (1 + local[m, STRETCH])
            height = area * (1 + local[m, ROOF] * lean) * narrowness
            for i in range(np.uint64(extent[m, 0]), np.uint64(extent[m, 1])):
                u = (hz[m, i] - centre) * narrowness
                squeeze = 1 / (1 + abs(u))
                place = (u * squeeze + 1) * HALF
                node = min(np.uint64(place), np.uint64(NODES - 2))
                after = node + np.uint64(1)
                fraction = place - node
                rise = table[node, 1] + blunt * table[node, 3]
                shape = gain[m, i] * (table[node, 0] + blunt * table[node, 2] + fraction * rise)
                slope = gain[m, i] * height * rise * squeeze * squeeze * HALF
                columns[m, AREA, i] += height * shape
                columns[m, SHIFT, i] -= slope * narrowness
                columns[m, WIDTH, i] -= height * shape + slope * u
                columns[m, ROOF, i] += shape * area * lean * narrowness
                columns[m, STRETCH, i] -= slope * offset * narrowness
                columns[m, BLUNTNESS, i] += gain[m, i] * height * (table[node, 2] + fraction * table[node, 3])
                point = np.uint64(window[m, i])
                weight = amplitude[m] * gain[m, i] * height
                terms[point, 0] += amplitude[m] * height * shape
                for term in range(1, shapes.shape[1]):
                    low = shapes[node, term]
                    terms[point, term] += weight * (low + fraction * (shapes[after, term] - low))
    return columns, np.ascontiguousarray(terms.T)


@kernel
def dot(left: Array, right: Array) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@kernel
def gram(local: Array, wide: Array, weight: Array, window: Indices, extent: Indices, pairs: Indices) -> Array:
    edge = len(local) * PER_MULTIPLET
    product = np.zeros((edge + len(wide), edge + len(wide)))
    weighted, pair = np.empty((PER_MULTIPLET, local.shape[2])), 0
    for u in range(len(local)):
        start, first, end = window[u, 0], extent[u, 0], extent[u, 1]
        for a in range(PER_MULTIPLET):
            row, column, own = weighted[a, first:end], local[u, a, first:end], weight[start + first :]
            for i in range(len(row)):
                row[i] = column[i] * own[i]
            for k in range(len(wide)):
                value = dot(row, wide[k, start + first :])
                product[u * PER_MULTIPLET + a, edge + k] = product[edge + k, u * PER_MULTIPLET + a] = value
        # Pairs are sorted by their first multiplet.
        while pair < len(pairs) and pairs[pair, 0] == u:
            v, pair = pairs[pair, 1], pair + 1
            lag = window[v, 0] - start
            low, high = max(first, extent[v, 0] + lag), min(end, extent[v, 1] + lag)
            for a in range(PER_MULTIPLET):
                for b in range(PER_MULTIPLET):
                    value = dot(weighted[a, low:high], local[v, b, low - lag :])
                    product[u * PER_MULTIPLET + a, v * PER_MULTIPLET + b] = product[
                        v * PER_MULTIPLET + b, u * PER_MULTIPLET + a
                    ] = value
    for k in range(len(wide)):
        row = wide[k] * weight
        for j in range(k + 1):
            product[edge + k, edge + j] = product[edge + j, edge + k] = dot(row, wide[j])
    return product
