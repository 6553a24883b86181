import csv

import numpy as np
import pytest
from nmr_cases import PAIR

from torch_mccavi.cli import main
from torch_mccavi.errors import InputError
from torch_mccavi.nmr.io import read_batman_folder
from torch_mccavi.nmr.simulation import simulate


def test_a_clean_spectrum_has_the_area_of_its_truth():
    simulation = simulate(2, kind="clean", metabolites=[PAIR], regions=[(1.0, 3.0)], noise_sd=0)
    for spectrum, (amount,) in zip(simulation.spectra, simulation.truth, strict=True):
        assert np.trapezoid(spectrum.intensity, spectrum.ppm) == pytest.approx(4 * amount, rel=0.003)


def test_a_spectrum_does_not_depend_on_how_many_follow_it():
    one, three = simulate(1, seed=5), simulate(3, seed=5)
    assert (one.spectra[0].intensity == three.spectra[0].intensity).all()
    assert (three.spectra[1].intensity != three.spectra[0].intensity).all()


def test_the_share_of_absent_compounds():
    assert np.mean(simulate(40, kind="clean", absent=0.3).truth == 0) == pytest.approx(0.3, abs=0.07)


@pytest.mark.parametrize(
    "options",
    [
        {"count": 0},
        {"kind": "real"},
        {"absent": 2},
        {"count": 10**6},
        {"pattern_error": -1},
        {"signal_to_noise": 0},
    ],
)
def test_bad_options_are_refused(options):
    with pytest.raises(InputError):
        simulate(**options)


def test_the_command_writes_a_folder_that_reads_back(tmp_path, capsys):
    command = ["simulate", "--out", str(tmp_path), "--spectra", "2", "--seed", "3"]
    assert main(command) == 0
    project, expected = read_batman_folder(tmp_path), simulate(2, seed=3)
    np.testing.assert_allclose(project.sources[1].load().intensity, expected.spectra[1].intensity, rtol=1e-7)
    for ours, theirs in zip(project.metabolites, expected.metabolites, strict=True):
        assert [each.offsets_hz for each in ours.multiplets] == [
            each.offsets_hz for each in theirs.multiplets
        ]
    with (tmp_path / "truth.csv").open() as file:
        values = [float(row["value"]) for row in csv.DictReader(file)]
    np.testing.assert_allclose(values, expected.truth.ravel(), rtol=1e-5)
    assert main(command) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert main([*command, "--overwrite"]) == 0


def test_a_seed_gives_the_spectrum_that_it_gave_in_the_first_release():
    intensity = simulate(2, kind="distorted", seed=7).spectra[1].intensity
    np.testing.assert_allclose(intensity[[0, 800, 2900]], [-83.6438824559806, 7148.425277048, 539.3298312762])


def test_a_wrong_pattern_changes_the_shape_but_not_the_area():
    options = {"kind": "clean", "metabolites": [PAIR], "regions": [(1.0, 3.0)], "noise_sd": 0}
    right, wrong = simulate(**options), simulate(**options, pattern_error=0.1)
    first, second = right.spectra[0].intensity, wrong.spectra[0].intensity
    assert (wrong.truth == right.truth).all()
    assert wrong.metabolites == right.metabolites
    assert second.sum() == pytest.approx(first.sum(), rel=1e-3)
    assert 0.05 < np.abs(second - first).sum() / first.sum() < 0.5


@pytest.mark.parametrize("ratio", [30, 1e6])
def test_signal_to_noise_sets_the_noise_alone(ratio):
    signal = simulate(noise_sd=0).spectra[0].intensity
    noise = simulate(signal_to_noise=ratio).spectra[0].intensity - signal
    assert signal.max() / noise.std() == pytest.approx(ratio, rel=0.05)


def test_the_command_takes_wrong_patterns_and_a_high_signal_to_noise(tmp_path):
    flags = ["--pattern-error", "0.1", "--signal-to-noise", "1e5"]
    assert main(["simulate", "--out", str(tmp_path), "--spectra", "1", *flags]) == 0
    expected = simulate(pattern_error=0.1, signal_to_noise=1e5).spectra[0].intensity
    np.testing.assert_allclose(read_batman_folder(tmp_path).sources[0].load().intensity, expected, rtol=1e-7)
