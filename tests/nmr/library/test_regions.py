import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.data import Metabolite, Multiplet, Spectrum
from torch_mccavi.nmr.regions import WATER, default_regions, merge_regions, parse_regions

PPM = np.linspace(0, 6, 6001)


def singlets(*positions):
    return [Metabolite("m", tuple(Multiplet.first_order(each, 1, max_shift=0.01) for each in positions))]


@pytest.mark.parametrize(
    "text",
    [
        "-0.1-0.5,2-2.8",
        "2.8:2 0.5:-0.1",
        "(-0.1,0.5) (2.8, 2)",
        "[[-0.1, 0.5], [2, 2.8]]",
        "−0.1–0.5 ppm; 2 to 2.8 ppm",
        "-0,1-0,5; 2-2,8",
        "(-0,1; 0,5) (2,0;2,8)",
        "0.5--0.1, 2..2.5, 2.4..2.8",
        ["-0.1-0.5", (2.8, 2)],
    ],
)
def test_forms_that_people_type(text):
    assert parse_regions(text) == ((-0.1, 0.5), (2, 2.8))


def test_commas_between_whole_numbers_separate():
    assert parse_regions("1-2,3-4") == parse_regions("(1,2)(3,4)") == ((1, 2), (3, 4))
    assert parse_regions("1.2,1.6") == parse_regions((1.2, 1.6)) == ((1.2, 1.6),)


@pytest.mark.parametrize("text", ["", "1.2", "1-2-3", "a-b", "1.5-1.5", "(1.2,1.6) (2.1)", [(1, np.nan)], 3])
def test_bad_regions(text):
    with pytest.raises(InputError, match="--regions"):
        parse_regions(text)


@given(st.lists(st.tuples(st.integers(0, 40), st.integers(1, 9))))
def test_merging_covers_the_same_points(pieces):
    regions = [(low, low + length) for low, length in pieces]
    merged = merge_regions(regions)
    for point in np.arange(0, 50, 0.5):
        assert sum(low <= point <= high for low, high in merged) == any(a <= point <= b for a, b in regions)


def test_default_regions_leave_out_water_and_what_is_missing():
    intensity = np.where((PPM > 3.0205) & (PPM < 3.4995), 0.0, 1.0)
    spectrum = Spectrum("s", PPM, intensity, 600)
    regions = default_regions(singlets(0.01, 1, 1.09, 3, 3.3, 4.58, 4.8, 7), spectrum)
    np.testing.assert_allclose(regions, [(0, 0.05), (0.96, 1.13), (2.96, 3.02), (4.54, WATER[0])])
    with pytest.raises(InputError, match="none of the metabolites"):
        default_regions(singlets(4.8, 7), spectrum)
