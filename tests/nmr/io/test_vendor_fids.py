import base64
import pickle
import shutil
import zlib

import numpy as np
import pytest
from fid_cases import FORMATS, absorption, simulate_fid, write_bruker, write_nmrml, write_varian
from numpy.testing import assert_allclose, assert_array_equal

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.io import FidSettings, open_spectra


def assert_is_the_simulated_spectrum(spectrum):
    expected = absorption(spectrum.ppm)
    assert_allclose(spectrum.intensity, expected, atol=0.015 * expected.max())


@pytest.mark.parametrize("vendor", FORMATS)
def test_each_format_gives_the_spectrum(tmp_path, vendor):
    write, name, delay = FORMATS[vendor]
    (tmp_path / "in").mkdir()
    path = write(tmp_path / "in" / name, simulate_fid(phase=100, delay=delay))
    (source,) = open_spectra(path)
    spectrum, record = source.load_with_processing()
    assert_is_the_simulated_spectrum(spectrum)
    assert abs(record.first_order) < 3
    assert (source.name, source.acquisition.scans, source.acquisition.pulse_program) == ("a", 32, "noesypr1d")
    (zipped,) = open_spectra(shutil.make_archive(tmp_path / "packed", "zip", tmp_path / "in"))
    assert pickle.loads(pickle.dumps(zipped)).fingerprint() == source.fingerprint() != "unreadable"
    assert (
        open_spectra(path, fid_settings=FidSettings(zero_filling=1))[0].fingerprint() != source.fingerprint()
    )


@pytest.mark.parametrize("dtype", [">i4", "<f8"])
def test_old_bruker_console(tmp_path, dtype):
    write_bruker(tmp_path / "a", simulate_fid(delay=71.625), dtype=dtype, GRPDLY=-1, DSPFVS=12, DECIM=16)
    spectrum, record = open_spectra(tmp_path)[0].load_with_processing()
    assert_is_the_simulated_spectrum(spectrum)
    assert record.steps[0] == "digital filter removed (71.625 points)"


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"AQ_mod": 2}, "qsim or DQD"),
        ({"TD": 10**9}, "limit"),
        ({"TD": 4096}, "damaged"),
        ({"SW_h": 0}, "spectral width"),
        ({"GRPDLY": 1e4}, "cannot delay"),
        ({"SFO1": 125}, "carrier"),
    ],
)
def test_bruker_refusals(tmp_path, changes, cause):
    with pytest.raises(InputError, match=cause):
        open_spectra(write_bruker(tmp_path / "a", simulate_fid(points=512), **changes))[0].load()


@pytest.mark.parametrize(("changes", "cause"), [({"blocks": 3}, "holds 3 FIDs"), ({"nucleus": "C13"}, "C13")])
def test_varian_refusals(tmp_path, changes, cause):
    with pytest.raises(InputError, match=cause):
        open_spectra(write_varian(tmp_path / "a.fid", simulate_fid(points=512), **changes))[0].load()


def test_varian_and_its_nmrml_twin(tmp_path):
    write_varian(tmp_path / "a.fid", simulate_fid(phase=30))
    write_nmrml(tmp_path / "a.nmrML", simulate_fid(phase=30), vendor="Varian")
    (write_varian(tmp_path / "saved.par", simulate_fid(points=512)) / "fid").unlink()
    varian, twin = open_spectra(tmp_path)
    assert (varian.name, twin.name, varian.acquisition.receiver_gain) == ("a.fid", "a.nmrML", 10)
    assert_is_the_simulated_spectrum(twin.load())


@pytest.mark.parametrize("in_pairs", [True, False])
def test_nmrml_spectrum_is_preferred_to_its_fid(tmp_path, in_pairs):
    ppm, intensity = np.linspace(9, 0, 50), np.arange(50.0) % 7
    data = base64.b64encode((ppm + 1j * intensity if in_pairs else intensity).tobytes()).decode()
    kind = "complex128" if in_pairs else "float64"
    extra = f'<spectrumDataArray byteFormat="{kind}">{data}</spectrumDataArray>'
    extra += "" if in_pairs else '<xAxis unitName="parts per million" startValue="9" endValue="0"/>'
    path = write_nmrml(tmp_path / "a.nmrML", simulate_fid(points=512), extra=extra)
    spectrum = open_spectra(path)[0].load()
    assert_array_equal([spectrum.ppm, spectrum.intensity], [ppm[::-1], intensity[::-1]])
    assert open_spectra(path, from_fid=True)[0].is_fid


@pytest.mark.parametrize("entity", ['"' + "x" * 100 + '"', 'SYSTEM "beside.txt"'])
def test_xml_entities_are_not_expanded(tmp_path, entity):
    (tmp_path / "beside.txt").write_text("x")
    (tmp_path / "a.nmrML").write_text(f"<!DOCTYPE nmrML [<!ENTITY a {entity}>]><nmrML>&a;</nmrML>")
    with pytest.raises(InputError, match="entities, which are not read"):
        open_spectra(tmp_path / "a.nmrML")


def test_nmrml_that_inflates_past_the_limit(tmp_path):
    data = base64.b64encode(zlib.compress(bytes(2**26), 1)).decode()
    text = f'<nmrML><fidData compressed="true" byteFormat="Complex128">{data}</fidData></nmrML>'
    (tmp_path / "a.nmrML").write_text(text)
    with pytest.raises(InputError, match="limit"):
        open_spectra(tmp_path / "a.nmrML", mhz=500)[0].load()


@pytest.fixture
def vendors(shared_data):
    return shared_data.parent / "real/other-vendors"


def likeness(ours, theirs):
    """The best correlation of two spectra over small offsets of the axis."""
    grid = np.arange(-0.5, 10, 0.0005)
    grid = grid[np.abs(grid - 4.8) > 0.2]
    reference = np.interp(grid, theirs.ppm, theirs.intensity)
    moved = (np.interp(grid + offset, ours.ppm, ours.intensity) for offset in np.arange(-0.03, 0.03, 0.0002))
    return max(np.corrcoef(each, reference)[0, 1] for each in moved)


def test_real_varian_fid_equals_its_nmrml_twin(vendors):
    varian, twin = (
        open_spectra(vendors / f"FAM013_AHTM.PROTON_04.fid{end}")[0].load() for end in ("", ".nmrML")
    )
    assert_allclose(twin.ppm, varian.ppm, atol=1e-6)
    assert_allclose(twin.intensity, varian.intensity, atol=1e-6 * varian.intensity.max())
    methanol = np.abs(varian.ppm - 3.3) < 0.2
    assert varian.ppm[methanol][varian.intensity[methanol].argmax()] == pytest.approx(3.31, abs=0.02)


@pytest.mark.parametrize(
    ("raw", "processed", "least"),
    [
        ("real/other-vendors/*qH-1-1.jdf", "real/other-vendors/*qH-1-4.jdf", 0.9),  # resolution-enhanced
        ("real/other-vendors/HMDB00005.nmrML", "real/other-vendors/HMDB00005.nmrML", 0.97),
        ("data/jcamp/aspirin-1h.fid.dx", "data/jcamp/aspirin-1h.dx", 0.97),
    ],
)
def test_real_fids_agree_with_the_spectra_made_from_them(shared_data, raw, processed, least):
    ours, record = open_spectra(shared_data.parent.glob(raw), from_fid=True)[0].load_with_processing()
    assert likeness(ours, open_spectra(shared_data.parent.glob(processed))[0].load()) > least
    assert not record.doubtful


@pytest.mark.filterwarnings("ignore")
def test_real_jeol_and_varian_numbers_agree_with_nmrglue(vendors):
    import nmrglue

    fid, spectrum = sorted(vendors.glob("*.jdf"))
    assert_array_equal(open_spectra(fid)[0].read.read().signal, nmrglue.jeol.read(fid)[1])
    assert_array_equal(open_spectra(spectrum)[0].load().intensity, nmrglue.jeol.read(spectrum)[1][::-1])
    expected = nmrglue.varian.read(str(vendors / "HMDB00005.fid"))[1].conj()
    assert_array_equal(open_spectra(vendors / "HMDB00005.fid")[0].read.read().signal, expected)
