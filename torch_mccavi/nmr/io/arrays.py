"""Spectra from arrays in Python."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.io.acquisition import Acquisition
from torch_mccavi.nmr.io.source import InMemory, SpectrumSource, check_mhz, with_unique_names


def from_arrays(
    ppm: ArrayLike, intensity: ArrayLike, *, mhz: float, names: Sequence[str] | None = None
) -> list[SpectrumSource]:
    """Spectra from numbers in memory, for `fit`.

    Args:
        ppm: The axis that they share. It may rise or fall.
        intensity: One spectrum, or a matrix with one in each row or in each column: an array, a tensor,
            nested lists or a data frame. A square matrix is read by rows.
        mhz: The spectrometer's ¹H frequency.
        names: By default a data frame's labels, or else spectrum_1, spectrum_2 and so on.

    Returns:
        A handle on each spectrum, as from `open_spectra`.

    Raises:
        InputError: If the shapes or the names do not match, or the values are not real numbers.

    Examples:
        >>> ppm = np.linspace(10, 0, 16_384)
        >>> intensity = np.random.default_rng(0).normal(size=(2, ppm.size))
        >>> [each.name for each in from_arrays(ppm, intensity, mhz=600, names=["rat1", "rat2"])]
        ['rat1', 'rat2']
    """
    axis, values = _real_array(ppm, "ppm"), _real_array(intensity, "intensity")
    if axis.ndim != 1 or values.ndim not in (1, 2) or axis.size not in values.shape or not values.size:
        raise InputError(
            f"intensity has shape {values.shape} and ppm has shape {axis.shape}, but ppm must be a vector, "
            "and intensity a vector or matrix with one side as long"
        )
    in_columns = values.shape[-1] != axis.size
    if names is None and hasattr(intensity, "columns"):
        names = list(getattr(intensity, "columns" if in_columns else "index"))
    values = values.T if in_columns else np.atleast_2d(values)
    if names is None:
        names = [f"spectrum_{k + 1}" for k in range(len(values))]
    labels = [names] if isinstance(names, str) else [str(name) for name in names]
    if len(labels) != len(values):
        raise InputError(f"there are {len(labels)} names for {len(values)} spectra")
    mhz = check_mhz(mhz, "the arrays")
    return with_unique_names(
        [
            SpectrumSource(name, name, f"spectrum {name!r}", InMemory(axis, row, mhz), Acquisition(mhz=mhz))
            for name, row in zip(labels, values, strict=True)
        ]
    )


def _real_array(values: ArrayLike, what: str) -> Array:
    if hasattr(values, "detach"):  # a torch tensor, on any device
        values = values.detach().cpu().numpy()
    try:
        if not np.iscomplexobj(values):
            return np.asarray(np.ma.filled(np.ma.asarray(values, dtype=np.float64), np.nan))
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} is not an array of numbers ({error})") from None
    raise InputError(f"{what} is complex. Pass the real part of the phased spectrum.")
