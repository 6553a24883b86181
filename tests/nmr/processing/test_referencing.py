from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.data import Spectrum
from torch_mccavi.nmr.io import open_spectra
from torch_mccavi.nmr.library import for_standard, select_metabolites
from torch_mccavi.nmr.processing.referencing import align

PPM = np.linspace(-0.5, 6, 20_000)
CREATININE = [(3.047, 100, 1.2)]
GLUCOSE = [(5.233 - 1.9 / 600, 20, 1.2), (5.233 + 1.9 / 600, 20, 1.2)]


def spectrum(lines, error=0.0):
    """Lines are position, height and full width in Hz."""
    intensity = np.random.default_rng(0).normal(0, 0.1, PPM.size)
    for position, height, width in lines:
        intensity += height / (1 + ((PPM - position - error) * 1200 / width) ** 2)
    return Spectrum("s", PPM, intensity, 600)


@given(st.floats(-0.25, 0.25))
def test_singlet_is_put_at_zero(error):
    result = align(spectrum([(0, 50, 1.2), *CREATININE, *GLUCOSE], error))
    assert result.standard == "TSP"
    assert result.shift == pytest.approx(-error, abs=1e-4)
    np.testing.assert_allclose(result.spectrum.ppm, PPM + result.shift)


@given(st.floats(-0.12, 0.12))
def test_serum_is_aligned_on_glucose_although_it_has_tsp(error):
    result = align(spectrum([(-0.02, 90, 4), (0.85, 20, 40), (5.29, 6, 40), *GLUCOSE], error))
    assert result.standard == "glucose"
    assert result.shift == pytest.approx(-error, abs=3e-4)


@pytest.mark.parametrize("height", [3.3, 1.6], ids=["whole", "as weak as in real tubes"])
def test_dss_is_known_by_its_chain(height):
    chain = [(0.63 + k * 8.4 / 600, height, 2.4) for k in (-1, 0, 1)]
    assert align(spectrum([(0, 90, 1.2), *chain])).standard == "DSS"


@pytest.mark.parametrize(
    "lines",
    [
        [],
        [(0.05 * k, 50, 1.2) for k in range(-2, 3)],
        [(0, 50, 60)],
        [(0.06, 3, 1.2), (2.3, 5000, 1.2)],
        [(5.24, 20, 1.2)],
        [(5.3 - 1.9 / 600, 3, 1.2), (5.3 + 1.9 / 600, 3, 1.2)],
    ],
    ids=["nothing", "five singlets", "hump", "grease", "no doublet", "trace of a sugar"],
)
def test_axis_is_left_alone_without_a_clear_peak(lines):
    original = spectrum([*lines, *CREATININE])
    result = align(original)
    assert (result.spectrum, result.standard, result.shift) == (original, None, 0)
    assert "no clear" in result.message


@pytest.mark.parametrize("height", [30, 50, 200])
@pytest.mark.parametrize("error", [0, -0.08])
def test_a_silicone_beside_the_standard_does_not_take_its_place(height, error):
    result = align(spectrum([(0, 50, 1.2), (0.15, height, 1.2), *CREATININE], error))
    assert result.shift == pytest.approx(-error, abs=1e-4)


def test_glucose_is_no_trace_in_a_plasma_although_edta_dwarfs_it():
    plasma = spectrum([(-0.02, 90, 9), (0.85, 20, 40), (3.61, 900, 2), (3.46, 30, 1.2), *GLUCOSE])
    assert align(plasma).standard == "glucose"


def test_choice_of_standard():
    both = spectrum([(0.01, 50, 1.2), *GLUCOSE])
    assert [align(both, choice).standard for choice in ("DSS", "glucose", "none")] == ["DSS", "glucose", None]
    with pytest.raises(InputError, match="Choose from"):
        align(both, "water")


@pytest.mark.parametrize(("folder", "standard"), [("urine", "TSP"), ("mixture", "TSP"), ("serum", "glucose")])
def test_real_spectra_come_back_from_a_wrong_axis(shared_data, folder, standard):
    for source in open_spectra(shared_data / folder):
        original = source.load()
        result = align(replace(original, ppm=original.ppm + 0.07))
        assert result.standard == standard
        assert result.shift == pytest.approx(-0.07, abs=0.002)


def test_library_reaches_citrate_in_every_real_urine(shared_data):
    (citrate,) = (
        each for each in for_standard(select_metabolites(panel="urine"), "TSP") if each.name == "Citrate"
    )
    for source in open_spectra(shared_data / "urine"):
        urine = source.load()
        for doublet in citrate.multiplets:
            shifts = np.arange(-0.06, 0.06, 0.0002)
            lines = doublet.position + shifts[:, None] + np.array(doublet.offsets_hz) / urine.mhz
            heights = np.interp(lines, urine.ppm, urine.intensity) / doublet.areas
            both_lines = heights.min(axis=1) - np.ptp(heights, axis=1) / 2  # not one line and dimethylamine
            assert abs(shifts[both_lines.argmax()]) < 0.75 * doublet.max_shift
