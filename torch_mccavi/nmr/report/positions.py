"""Follow each multiplet across the spectra, and find the outliers among its positions."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.report.packing import rounded
from torch_mccavi.nmr.results import SpectrumFit
from torch_mccavi.nmr.study.quality import LEAST_FOR_OUTLIERS, OUTLYING
from torch_mccavi.nmr.study.quotients import MAD_TO_SD

# A peak within a line width of its usual place is the same peak, however steady the others are.
_LEAST_OUTLYING_PPM = 0.002


class Positions:
    """Gathered as the fits stream by: three numbers for each multiplet."""

    def __init__(self) -> None:
        self._spectra: list[Array] = []
        self._numbers: dict[str, int] = {}
        self._detected: list[Array] = []

    def add(self, fit: SpectrumFit) -> None:
        detected = {each.metabolite for each in fit.concentrations if each.detected}
        rows = [
            (
                self._numbers.setdefault(each.metabolite, len(self._numbers)),
                each.expected_ppm,
                each.fitted_ppm,
            )
            for each in fit.multiplets
        ]
        self._spectra.append(np.array(rows).reshape(-1, 3))
        self._detected.append(np.array([each.metabolite in detected for each in fit.multiplets], bool))

    def by_metabolite(self) -> dict[str, list[dict[str, Any]]]:
        """For each multiplet, by falling ppm: its position in every spectrum, and the outliers."""
        return {name: self._follow(number) for name, number in self._numbers.items()}

    def _follow(self, number: int) -> list[dict[str, Any]]:
        own = [rows[rows[:, 0] == number, 1:] for rows in self._spectra]
        detected = np.array(
            [
                found[rows[:, 0] == number].any()
                for rows, found in zip(self._spectra, self._detected, strict=True)
            ]
        )
        # Expected positions can differ between spectra, so multiplets are told by their order where all
        # are there, and by the nearest position where the regions left some out.
        count = max(map(len, own))
        usual = np.median([rows[:, 0] for rows in own if len(rows) == count], axis=0)
        table = np.full((len(own), count, 2), np.nan)
        for row, rows in zip(table, own, strict=True):
            row[slice(None) if len(rows) == count else np.abs(rows[:, :1] - usual).argmin(axis=1)] = rows
        followed = []
        for column in np.argsort(-usual):
            expected, fitted = np.where(detected[:, None], table[:, column], np.nan).T
            # A peak that is far off but where its own spectrum's pH puts it is no outlier.
            strays = np.flatnonzero(_far_off(fitted) & _far_off(fitted - expected))
            positions = [rounded(value, 5) for value in table[:, column, 1]]
            followed.append(
                {"expected": rounded(usual[column], 5), "ppm": positions, "strays": strays.tolist()}
            )
        return followed


def _far_off(values: Array) -> NDArray[np.bool_]:
    if np.isfinite(values).sum() < LEAST_FOR_OUTLIERS:
        return np.zeros(len(values), bool)
    distance = np.abs(values - np.nanmedian(values))
    return distance > max(OUTLYING * MAD_TO_SD * np.nanmedian(distance), _LEAST_OUTLYING_PPM)
