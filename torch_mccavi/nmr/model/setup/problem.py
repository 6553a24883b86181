"""A batch of spectra as padded tensors on the device."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_mccavi.nmr.model.bases.layout import PER_MULTIPLET, SHARED
from torch_mccavi.nmr.model.bases.lineshape import shape_terms
from torch_mccavi.nmr.model.compiled.curves import Geometry
from torch_mccavi.nmr.model.setup.padding import Layout
from torch_mccavi.nmr.model.setup.tiled import WaveletTransform


@dataclass(frozen=True, eq=False)
class Problem:
    """Shapes use B spectra, n points, M metabolites, U multiplets, V lines and windows of L points."""

    layout: Layout
    """The same values on the host, which decide sizes and control flow without waiting for the device."""
    data: Tensor  # (B, n)
    background_sd: Tensor  # (B, n), of a background that was taken from the data
    measured: Tensor  # (B, n), 0 for filler
    axis_hz: Tensor  # (B, n), float64
    axis_gain: Tensor  # (B, n)
    noise_sd: Tensor  # (B,), a first estimate
    spacing: Tensor  # (B,)
    half_width: Tensor  # (B,), a first estimate
    mhz: Tensor  # (B,)
    members: Tensor  # (B, M, most multiplets of a metabolite)
    recurring: Tensor  # (B, M), whether it is one of a cohort's unknown peaks
    expected_hz: Tensor  # (B, U), float64
    centre: Tensor  # (B, U), the fractional index of the expected position
    middle: Tensor  # (B, U), Hz half-way between the outer lines
    reach: Tensor  # (B, U), Hz from the middle to where the tails have faded
    owner: Tensor  # (B, U), metabolite
    protons: Tensor  # (B, U), 0 for padding
    major_lines: Tensor  # (B, U, 3): the count, span and mean offset of its taller lines
    max_shift: Tensor  # (B, U)
    colour: Tensor  # (B, U), equal only for multiplets that share no point
    listed: Tensor  # (B, U), whether its metabolite is reported
    quantifies: Tensor  # (B, U), whether it sets its metabolite's amount
    satellite: Tensor  # (B, U)
    from_raster: Tensor  # (B, U)
    strongly_coupled: Tensor  # (B, U), whether `PATTERN` is a shift difference and not a roof
    has_variants: Tensor  # (B, U), whether it was simulated at several shift differences
    pattern_limit: Tensor  # (B, U)
    roof: Tensor  # (B, U), as expected
    extra_width: Tensor  # (B, U), as a multiple of the usual width
    seen_broad: Tensor  # (B, U), whether that width was measured in this spectrum
    learned_positions: Tensor  # (B, U, 2 + factors), as `Prepared` gives them
    learned_shapes: Tensor  # (B, U, PER_MULTIPLET)
    pair: Tensor  # (B, U), the multiplet that the scan moves with it, or itself
    first_scored: Tensor  # (B, U), the first point that the scan scores, at no shift
    scored: Tensor  # (B, U, C), all of them, counted from the first, then -1
    point_weight: Tensor  # (B, U), how many points each of them stands for
    shift_range: Tensor  # (B, U, 2), what the search tries
    decoy_offset: Tensor  # (B, U, DECOYS)
    first_line: Tensor  # (B, U + 1)
    line_owner: Tensor  # (B, V)
    lines: Tensor  # (B, V, variants, 4), as `Lines.table`
    cores: Tensor  # (nodes, terms)
    tails: Tensor  # (2, terms)
    window: Tensor  # (L,), counting from 0
    transform: WaveletTransform
    compiled: bool
    """Whether the inner loops run in numba."""
    fused: bool
    """Whether, if not, the scan's goes through `torch.compile`."""

    @property
    def metabolites(self) -> int:
        return self.members.shape[1]

    @property
    def multiplets(self) -> int:
        return self.owner.shape[1]

    @cached_property
    def geometry(self) -> Geometry:
        """What the numba kernels need of the batch's only spectrum."""
        fields = {name: getattr(self, name).numpy() for name in Geometry._fields}
        whole = "spacing", "cores", "tails"
        return Geometry(**{name: each if name in whole else each[0] for name, each in fields.items()})

    @cached_property
    def first_reached(self) -> Tensor:
        """The fractional index at which each unshifted multiplet's tail begins."""
        return self.centre + (self.middle - self.reach) / self.spacing[:, None]

    @cached_property
    def fading(self) -> tuple[Tensor, Tensor, Tensor]:
        """`middle`, `reach` in points and `spacing`, shaped to go with windows."""
        spacing = self.spacing[:, None, None]
        return self.middle[..., None], self.reach[..., None] / spacing, spacing

    @cached_property
    def gaussian_core(self) -> Tensor:
        return self.cores[:, 0].contiguous()

    def split(self, parameters: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Views of (..., P) values as amounts (..., M), local (..., U, PER_MULTIPLET) and shared ones."""
        sizes = [self.metabolites, self.multiplets * PER_MULTIPLET, SHARED]
        amounts, local, common = parameters.split_with_sizes(sizes, -1)
        return amounts, local.unflatten(-1, (-1, PER_MULTIPLET)), common

    def join(self, amounts: Tensor, local: Tensor, common: Tensor) -> Tensor:
        return torch.cat([amounts, local.flatten(-2), common], -1)

    def mix(self, chosen: Tensor, new: Tensor, old: Tensor) -> Tensor:
        """The parameters of the `chosen` metabolites (B, M) from `new`, and all others from `old`."""
        _, local, common = self.split(torch.zeros_like(old, dtype=torch.bool))
        return torch.where(
            self.join(chosen, local | chosen.gather(1, self.owner)[..., None], common), new, old
        )

    def of_members(self, values: Tensor) -> Tensor:
        """Regroup (B, U) as (B, M, most multiplets of a metabolite)."""
        return values.gather(1, self.members.flatten(1)).view_as(self.members)

    def tensor(self, values: Any) -> Tensor:
        """Host values on the data's device, in its type unless they are whole numbers."""
        return _to_tensor(values, self.data.device, self.data.dtype)


def _to_tensor(values: Any, device: torch.device, dtype: torch.dtype) -> Tensor:
    array = np.asarray(values)
    return torch.from_numpy(array).to(device, dtype if array.dtype == float else None)


def build_problem(
    layout: Layout, *, compiled: bool, device: torch.device, dtype: torch.dtype, fused: bool = False
) -> Problem:
    cores, tails = shape_terms()
    arrays = layout.arrays | {"cores": cores, "tails": tails, "window": np.arange(layout.window)}
    tensors = {
        name: _to_tensor(array, device, torch.float64 if name.endswith("_hz") else dtype)
        for name, array in arrays.items()
    }
    return Problem(
        layout,
        **tensors,
        transform=WaveletTransform(tensors["data"], compiled),
        compiled=compiled,
        fused=fused,
    )
