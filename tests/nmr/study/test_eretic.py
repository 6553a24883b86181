import numpy as np
import pytest
from scipy.special import voigt_profile

from torch_mccavi import InputError
from torch_mccavi.nmr import Spectrum
from torch_mccavi.nmr.io import Eretic
from torch_mccavi.nmr.study.eretic import USUAL_PPM, EreticRequest, ExpectedEretic, measure_eretic

PPM = np.arange(11, 16, 0.00015)


def spectrum(centre=12.003, gaussian=0.0, lorentzian=0.0006, area=7.0, seed=0, other=0.0):
    noise = np.random.default_rng(seed).normal(0, 1, PPM.size)
    line = area * voigt_profile(PPM - centre, gaussian, lorentzian)
    return Spectrum("S", PPM, line + noise + 40 + 30 * PPM + other, 600.0)


@pytest.mark.parametrize(("gaussian", "lorentzian"), [(0, 0.0006), (0.001, 0), (0.0007, 0.002)])
@pytest.mark.parametrize("centre", [12.003, 14.96])
def test_the_area_of_any_line_shape_on_a_sloping_baseline(centre, gaussian, lorentzian):
    measured = measure_eretic(spectrum(centre, gaussian, lorentzian, area=70), USUAL_PPM)
    assert measured.mean == pytest.approx(70, rel=0.002) and not measured.flags


def test_its_sd_is_the_scatter_under_noise():
    measured = [measure_eretic(spectrum(seed=seed), [12]) for seed in range(100)]
    assert np.std([each.mean for each in measured]) == pytest.approx(measured[0].sd, rel=0.25)


def test_noise_or_an_axis_that_stops_short_gives_no_area():
    assert measure_eretic(spectrum(area=0), USUAL_PPM) is None
    assert measure_eretic(spectrum(), [-1.0]) is None
    assert measure_eretic(spectrum(centre=11.001), [11.0]) is None


def test_a_neighbour_in_its_wings_is_flagged():
    neighbour = 5 * voigt_profile(PPM - 12.02, 0, 0.0006)
    assert measure_eretic(spectrum(other=neighbour), [12]).flags


@pytest.mark.parametrize(
    ("text", "request_"),
    [
        ("eretic", EreticRequest(None, None)),
        ("ERETIC=10mM", EreticRequest(None, 10)),
        ("ERETIC@-1,5 ppm = 500uM", EreticRequest(-1.5, 0.5)),
        ("TSP=0.5mM", None),
    ],
)
def test_requests(text, request_):
    assert EreticRequest.parse(text) == request_


def test_a_spectrum_without_its_file_borrows_only_what_the_others_agree_on():
    urine, plasma, unstated = Eretic(12, 10), Eretic(15, 20), EreticRequest(None, None)
    expected, (note,) = unstated.resolve([urine, None])
    assert expected == [ExpectedEretic((12,), 10)] * 2 and "1 of 2" in note
    assert unstated.resolve([urine, plasma])[0][1] == ExpectedEretic((15,), 20)
    for recorded in ([urine, plasma, None], [None]):
        with pytest.raises(InputError, match="ERETIC=10mM"):
            unstated.resolve(recorded)
    (expected,), (note,) = EreticRequest(None, 9).resolve([urine])
    assert expected.millimolar == 9 and "says 10 mM" in note
