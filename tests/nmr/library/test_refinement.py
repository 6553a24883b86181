import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from spin_cases import broadened, compound

from torch_mccavi.cli import main
from torch_mccavi.nmr.data import Spectrum
from torch_mccavi.nmr.library.built_in import find
from torch_mccavi.nmr.library.hamiltonian import transitions
from torch_mccavi.nmr.library.refinement import refine
from torch_mccavi.nmr.library.spin_file import format_compounds, read_compounds


def abx(a, b, x, ab, ax, bx):
    return compound(A={"ppm": a, "j": {"B": ab, "X": ax}}, B={"ppm": b, "j": {"X": bx}}, X={"ppm": x})


TRUE = abx(2.70, 2.76, 3.90, -16.5, 8.4, 4.1)
ROUGH = abx(2.72, 2.79, 3.87, -15.0, 7.0, 5.0)


def spectrum(of, mhz=500.0):
    lines = transitions(of, np.array([[spin.ppm * mhz for spin in of.spins]]))
    hz = np.arange(2 * mhz, 4.5 * mhz, 0.3)
    noise = np.random.default_rng(0).normal(0, 3e-4, hz.size)
    return Spectrum("Mine", hz / mhz, broadened(hz, lines.hz[0], lines.areas[0]) + noise + 0.01, mhz)


def test_recovers_shifts_and_couplings_from_two_fields():
    refinement = refine(ROUGH, [spectrum(TRUE), spectrum(TRUE, 800.0)], restarts=1)
    found = refinement.compound
    assert [spin.ppm for spin in found.spins] == pytest.approx([2.70, 2.76, 3.90], abs=2e-4)
    assert [each.hz for each in found.couplings] == pytest.approx([-16.5, 8.4, 4.1], abs=0.03)
    assert found.fitted == (500, 800)
    assert not any(fit.is_poor for fit in refinement.spectra)


def test_a_spectrum_blanked_under_a_floor_with_a_partly_relaxed_multiplet():
    whole = spectrum(TRUE)
    intensity = (whole.intensity - 0.01) * np.where(whole.ppm > 3.5, 0.7, 1)
    intensity[intensity < 0.15 * intensity.max()] = 0
    refinement = refine(ROUGH, [replace(whole, intensity=intensity)])
    assert [each.hz for each in refinement.compound.couplings] == pytest.approx([-16.5, 8.4, 4.1], abs=0.05)
    assert [spin.width for spin in refinement.compound.spins] == [0, 0, 0]
    assert max(each.misfit for each in refinement.spectra[0].multiplets) < 0.05


def test_positions_can_be_kept():
    listed = abx(2.72, 2.76, 3.87, -15.0, 7.0, 5.0)
    a, b, x = (spin.ppm for spin in refine(listed, [spectrum(TRUE)], keep_positions=True).compound.spins)
    assert [(a + b) / 2, b - a, x] == pytest.approx([2.74, 0.06, 3.87], abs=3e-4)


def test_symmetry_is_kept():
    def ethylene(ppm, alike, across):
        return compound(
            A={"ppm": ppm, "j": {"B": -13, "X": alike, "Y": across}},
            B={"ppm": ppm, "j": {"X": across, "Y": alike}},
            X={"ppm": 3.8, "j": {"Y": -12}},
            Y={"ppm": 3.8},
        )

    found = refine(ethylene(3.12, 6.5, 4.5), [spectrum(ethylene(3.1, 7.2, 3.4))]).compound
    assert found.spins[0].ppm == found.spins[1].ppm == pytest.approx(3.1, abs=2e-4)
    assert found.coupling_matrix[0, 2] == found.coupling_matrix[1, 3] == pytest.approx(7.2, abs=0.1)


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("rough.toml").write_text(format_compounds([ROUGH]))

    def run(of, *more):
        measured = spectrum(of)
        table = np.c_[measured.ppm, measured.intensity]
        np.savetxt("pure.csv", table, delimiter=",", header="ppm,tube", comments="")
        return main(["library", "fit", "pure.csv", "--mhz", "500", *more])

    return run


def test_command_writes_the_entry_and_its_plot_once(command, capsys):
    assert command(TRUE, "--library", "rough.toml") == 0
    assert read_compounds("Mine.toml")[0].couplings[1].hz == pytest.approx(8.4, abs=0.03)
    assert Path("Mine.png").read_bytes().startswith(b"\x89PNG")
    assert command(TRUE, "--library", "rough.toml") == 1
    assert "--overwrite" in capsys.readouterr().err


def test_command_writes_no_entry_for_another_compound(command, capsys):
    other = compound(A={"ppm": 2.75, "protons": 3, "j": {"X": 2}}, X={"ppm": 3.3})
    assert command(other, "--library", "rough.toml") == 1
    assert "does not describe" in capsys.readouterr().err
    assert not Path("Mine.toml").exists()


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ([], "no entry 'tube'"),
        (["--compound", "Formate"], "no signal"),
        (["--library", "rough.toml", "--out", "x.csv"], "ends in .toml"),
        (["--ph", "74"], "between 0 and 14"),
    ],
)
def test_command_errors(command, capsys, more, cause):
    assert command(TRUE, *more) == 1
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize("name", ["Glutamine", "Proline"])
def test_built_in_entries_are_what_the_command_finds(name, tmp_path):
    folder = Path(os.environ.get("MCCAVI_DATA", tmp_path)).parent / "real" / "pure" / "spectra" / name
    if not folder.exists():
        pytest.skip("needs the pure spectra beside MCCAVI_DATA")
    assert main(["library", "fit", str(folder), "--align", "dss", "--out", str(tmp_path / "new.toml")]) == 0
    (found,), listed = read_compounds(tmp_path / "new.toml"), find(name)
    assert [spin.ppm for spin in found.spins] == pytest.approx([spin.ppm for spin in listed.spins], abs=0.005)
    assert found.coupling_matrix == pytest.approx(listed.coupling_matrix, abs=0.4)


def test_a_tube_at_another_ph_is_found_and_noticed():
    def amine(ph):
        listed = compound(
            {"pka": 9.5},
            A={"ppm": 2.7, "protons": 2, "protonation": 0.3, "j": {"X": 7}},
            X={"ppm": 3.9, "protonation": 0.5},
        )
        moved = zip(listed.spins, listed.titration(ph)[:, 0], strict=True)
        return replace(listed, spins=tuple(replace(spin, ppm=spin.ppm + change) for spin, change in moved))

    assert refine(amine(7.4), [spectrum(amine(9.6))]).apparent_ph == pytest.approx(9.6, abs=0.05)
    told = refine(amine(7.4), [spectrum(amine(9.6))], ph=9.6)
    assert told.apparent_ph is None
    assert [spin.ppm for spin in told.compound.spins] == pytest.approx([2.7, 3.9], abs=2e-4)


def test_one_multiplet_out_of_reach_makes_the_fit_poor():
    def singlets(last):
        return compound(A={"ppm": 2.2}, B={"ppm": 2.8}, C={"ppm": 3.4}, D={"ppm": last})

    assert refine(singlets(4.0), [spectrum(singlets(4.15))]).spectra[0].is_poor
