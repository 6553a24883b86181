from dataclasses import replace

import numpy as np
import pytest
from fid_cases import LINES, LIPIDS, absorption, simulate_fid
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.fid.pipeline import process_fid
from torch_mccavi.nmr.io import FidSettings, open_spectra


def process(fid, **options):
    return process_fid(fid, FidSettings(**options))


def degrees_off(found, expected):
    return abs((found - expected + 180) % 360 - 180)


def assert_is_spectrum_of(lines, ppm, intensity, share):
    expected = absorption(ppm, lines)
    compared = (np.abs(ppm - 4.75) > 0.2) & (ppm > -1) & (ppm < 10)
    assert np.abs(intensity - expected)[compared].max() < share * expected.max()


@settings(max_examples=10, phases=[Phase.generate])
@given(phase=st.floats(-180, 180), unrecorded=st.floats(-1.5, 1.5), water=st.sampled_from([0, 30, 3000]))
def test_any_phase_is_found_beside_any_water(phase, unrecorded, water):
    fid = simulate_fid(phase=phase, delay=70 + unrecorded, water=water, points=16384)
    ppm, intensity, record = process(replace(fid, group_delay=70.0))
    assert degrees_off(record.zero_order, phase) < 1
    assert record.first_order == pytest.approx(-360 * unrecorded, abs=4)
    assert not record.doubtful
    assert_is_spectrum_of(LINES, ppm, intensity, 0.015)


@pytest.mark.parametrize("water", [0, 2000])
def test_lipids_neither_turn_the_phase_nor_go_with_the_baseline(water):
    ppm, intensity, record = process(simulate_fid(LINES + LIPIDS, phase=120, delay=71.625, water=water))
    assert degrees_off(record.zero_order, 120) < 2
    assert_is_spectrum_of(LINES + LIPIDS, ppm, intensity, 0.025)


def test_a_poor_shim_does_not_turn_the_phase():
    record = process(simulate_fid(phase=-60, delay=70.0, shim_hz=2))[2]
    assert degrees_off(record.zero_order, -60) < 2
    assert not record.doubtful


@pytest.mark.parametrize("noise", [0, 0.003])
def test_a_single_line(noise):
    ppm, intensity, record = process(simulate_fid(LINES[4:5], phase=77, noise=noise))
    assert_is_spectrum_of(LINES[4:5], ppm, intensity, 0.01)
    assert not record.doubtful


def test_an_unrecorded_filter_is_found():
    ppm, intensity, record = process(replace(simulate_fid(phase=10, delay=67.98), group_delay=None))
    assert_is_spectrum_of(LINES, ppm, intensity, 0.015)
    assert "estimated" in record.steps[0]


def test_a_receiver_offset_makes_no_peak():
    fid = simulate_fid()
    ppm, intensity, _ = process(replace(fid, signal=fid.signal + 0.3, solvent="CDCl3"))
    assert np.abs(intensity[np.abs(ppm - 4.75) < 0.05]).max() < 0.01 * intensity.max()


@pytest.mark.parametrize(("solvent", "kept"), [("CDCl3", True), ("H2O+D2O", False), ("", False)])
def test_only_water_is_removed(solvent, kept):
    lines = (*LINES, (4.75, 5.0, 2.0))
    ppm, intensity, _ = process(replace(simulate_fid(lines, delay=70.0), solvent=solvent))
    middle = np.abs(ppm - 4.75).argmin()
    assert intensity[middle] == pytest.approx(kept * absorption(ppm, lines)[middle], rel=0.01)


def test_what_cannot_be_phased_is_doubtful():
    rng = np.random.default_rng(0)
    scrambled = [(ppm, np.exp(2j * np.pi * rng.random()), 2.0) for ppm in rng.uniform(0, 9, 40)]
    assert process(simulate_fid(scrambled))[2].doubtful
    half_inverted = [(ppm, rng.choice([-1, 1]), 2.0) for ppm in rng.uniform(0, 9, 40)]
    assert process(simulate_fid(half_inverted))[2].doubtful
    assert "no sharp peak" in process(simulate_fid(()))[2].doubt


def test_settings_are_applied():
    fid = simulate_fid(phase=50, delay=70.0)
    options = {"line_broadening": 3, "zero_filling": 4, "remove_water": False, "correct_baseline": False}
    ppm, intensity, record = process(fid, phase=(50, 0), **options)
    assert ppm.size == 4 * fid.signal.size
    assert intensity == pytest.approx(absorption(ppm, broadening=3), abs=0.005 * intensity.max())
    assert (record.zero_order, record.first_order, record.doubt) == (50, 0, "")
    assert "30°" in process(fid, phase=(80, 0))[2].doubt


@pytest.mark.parametrize("options", [{"line_broadening": -1}, {"zero_filling": 0}, {"phase": (np.nan, 0)}])
def test_bad_settings(options):
    with pytest.raises(InputError, match="must be"):
        FidSettings(**options)


def test_real_urine_comes_out_as_its_lab_processed_it(shared_data):
    folder = shared_data.parent / "real/fid-pairs"
    for raw, lab in zip(open_spectra(folder / "spectra"), open_spectra(folder / "processed"), strict=True):
        (ours, record), theirs = raw.load_with_processing(), lab.load()
        # TopSpin's points start one step higher, and it may have filled with more zeros.
        step = theirs.ppm.size // ours.ppm.size
        ours, (ppm, theirs) = (
            ours.intensity[1:],
            np.array([theirs.ppm, theirs.intensity])[:, step - 1 : -1 : step],
        )
        compared = (np.abs(ppm - 4.8) > 0.3) & (ppm > -0.5) & (ppm < 10)
        assert (ours - theirs)[compared].std() < 0.04 * theirs[compared].std()
        assert not record.doubtful


def test_real_serum_stays_above_its_baseline(shared_data):
    for source in open_spectra(shared_data.parent / "real/serum-fids/spectra")[::2]:
        spectrum, record = source.load_with_processing()
        inside = spectrum.intensity[(spectrum.ppm > 0.5) & (spectrum.ppm < 4.4)]
        assert inside.min() > -0.01 * inside.max()
        assert not record.doubtful
