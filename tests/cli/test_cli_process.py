import json

import numpy as np
import pytest
from fid_cases import absorption, simulate_fid, write_bruker
from numpy.testing import assert_allclose

from torch_mccavi.cli import main
from torch_mccavi.nmr.io import open_spectra


@pytest.fixture
def fids(tmp_path):
    for name, phase in (("a", 20), ("b", -130)):
        write_bruker(tmp_path / "in" / name / "10", simulate_fid(phase=phase, delay=76.0))
    return tmp_path / "in"


def process(*arguments):
    return main(["process", *map(str, arguments)])


@pytest.mark.parametrize(("file_format", "mhz"), [("jcamp", None), ("csv", 500)])
def test_written_spectra_can_be_read(fids, file_format, mhz):
    assert process(fids, "--out", fids / "out", "--format", file_format) == 0
    sources = open_spectra(fids / "out", mhz=mhz)
    assert [source.name for source in sources] == ["a", "b"]
    for source in sources:
        spectrum = source.load()
        assert_allclose(spectrum.intensity, absorption(spectrum.ppm), atol=0.02 * spectrum.intensity.max())
    record = json.loads((fids / "out/mccavi-processing.json").read_text())
    assert [each["processing"]["zero_order"] for each in record["spectra"]] == pytest.approx(
        [20, -130], abs=1
    )
    assert len(open_spectra(fids)) == 2  # the output is not taken for further input


def test_a_doubt_is_shown_and_stays_with_the_spectrum(fids, tmp_path, capsys):
    assert process(fids, "--out", tmp_path / "out", "--phase", "-130,0", "--plots") == 0
    assert "phasing of a is doubtful" in capsys.readouterr().err
    a, b = open_spectra(tmp_path / "out")
    assert [each.load_with_processing()[1].doubtful for each in (a, b)] == [True, False]
    assert (a.acquisition.scans, a.acquisition.receiver_gain) == (32, 90.5)
    assert (tmp_path / "out/a.png").read_bytes().startswith(b"\x89PNG")


def test_nothing_is_overwritten_unasked(fids, tmp_path, capsys):
    out = tmp_path / "out"
    process(fids, "--out", out)
    (out / "notes.md").write_text("mine")
    assert process(fids / "a", "--out", out) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert process(out, "--out", out, "--overwrite") == 1
    assert process(fids / "a", "--out", fids / "b", "--overwrite") == 1
    assert process(fids / "a", "--out", out, "--overwrite") == 0
    assert sorted(path.name for path in out.iterdir()) == ["a.jdx", "mccavi-processing.json", "notes.md"]


def test_one_damaged_fid_does_not_stop_the_others(fids, tmp_path, capsys):
    (fids / "a/10/fid").write_bytes(bytes(10))
    assert process(fids, "--out", tmp_path / "out") == 3
    assert "a failed" in capsys.readouterr().err
    assert [source.name for source in open_spectra(tmp_path / "out")] == ["b"]


@pytest.mark.filterwarnings("ignore:There is no FID")
def test_awkward_names_and_an_uneven_axis(tmp_path):
    ppm = np.linspace(1, 2, 40) ** 2
    rows = "".join(f"{x},{x},{2 * x},{3 * x},{4 * x}\n" for x in ppm)
    (tmp_path / "t.csv").write_text("ppm,../up,A,a,NUL\n" + rows)
    assert process(tmp_path / "t.csv", "--mhz", 600, "--out", tmp_path / "out") == 0
    found = {each.name: each.load() for each in open_spectra(tmp_path / "out")}
    assert set(found) == {"_._up", "A", "a (2)", "NUL_"}
    assert_allclose([found["a (2)"].ppm, found["a (2)"].intensity], [ppm, 3 * ppm], rtol=1e-8)
