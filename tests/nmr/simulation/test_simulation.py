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


@pytest.mark.parametrize("options", [{"count": 0}, {"kind": "real"}, {"absent": 2}, {"count": 10**6}])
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
