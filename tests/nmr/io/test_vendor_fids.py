import base64
import pickle
import re
import shutil
import struct
import zlib
from dataclasses import replace

import numpy as np
import pytest
from fid_cases import (
    FORMATS,
    absorption,
    simulate_fid,
    write_bruker,
    write_jcamp,
    write_jeol,
    write_nmrml,
    write_spinsolve,
    write_varian,
)
from numpy.testing import assert_allclose, assert_array_equal

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.io import FidSettings, InputWarning, open_spectra
from torch_mccavi.nmr.io.jcamp.writing import jcamp_text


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


def signal(path, **options):
    (source,) = open_spectra(path, **options)
    return source.read.read().signal


def edited(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))
    return path


SHORT = simulate_fid(points=512)


def test_brukers_scale_is_applied_or_missed_aloud(tmp_path):
    jcamp = edited(
        write_jcamp(tmp_path / "a.dx", SHORT), "##$BF1", "##ORIGIN= Bruker BioSpin\n##$NC= -3\n##$BF1"
    )
    nmrml = edited(write_nmrml(tmp_path / "a.nmrML", SHORT), '"NC" value="0"', '"NC" value="-3"')
    for path, name in ((jcamp, "$NC="), (nmrml, '"NC"')):
        assert_allclose(signal(path), SHORT.signal / 8, atol=1e-6)
        with pytest.warns(InputWarning, match="off by a power of 2"):
            assert_allclose(signal(edited(path, name, name.replace("NC", "XX"))), SHORT.signal, atol=1e-6)


@pytest.mark.parametrize("scale", [-4, 3])
def test_varians_block_scale(tmp_path, scale):
    path = write_varian(tmp_path / "a.fid", SHORT) / "fid"
    content = bytearray(path.read_bytes())
    struct.pack_into(">h", content, 32, scale)
    path.write_bytes(content)
    assert_allclose(signal(path), SHORT.signal * 2.0**scale, rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "dtype"), [("Integer", ">i4"), ("Integer", "<i4"), ("Double", ">f8"), ("Float", "<f4")]
)
def test_nmrml_with_a_java_class_for_its_format(tmp_path, name, dtype):
    stored = (SHORT.signal.view(float) * 1e6).astype(dtype)
    path = write_nmrml(tmp_path / "a.nmrML", SHORT)
    data = f'<fidData byteFormat="class java.lang.{name}">{base64.b64encode(stored.tobytes()).decode()}<'
    path.write_text(re.sub("<fidData[^<]*<", data, path.read_text()))
    assert_array_equal(signal(path).view(float), stored)


@pytest.mark.parametrize(
    "maker",
    ["##ORIGIN= Magritek", "##SPECTROMETER/DATA SYSTEM= Oxford Instruments X-Pulse", "##$REVERSE= yes", ""],
)
def test_fids_that_turn_the_other_way(tmp_path, maker):
    fid = simulate_fid(phase=40)
    path = write_jcamp(tmp_path / "a.jdx", replace(fid, signal=fid.signal.conj()))
    edited(path, "##$BF1", f"{maker}\n##$BF1")
    (source,) = open_spectra(path, fid_settings=FidSettings(mirror=not maker))
    assert_is_the_simulated_spectrum(source.load())
    assert (source.fingerprint() == open_spectra(path)[0].fingerprint()) == bool(maker)


def test_an_x_pulse_fid_that_starts_late(tmp_path):
    fid = simulate_fid(phase=40)
    path = write_jcamp(tmp_path / "a.jdx", replace(fid, signal=fid.signal[16:].conj()))
    edited(path, "##$BF1", "##$REVERSE= yes\n##$ME_mod= 4\n##$TDoff= -16\n##$BF1")
    spectrum, record = open_spectra(path)[0].load_with_processing()
    assert_is_the_simulated_spectrum(spectrum)
    assert abs(record.first_order) < 3


def test_a_spinsolve_tube_is_read_once(tmp_path):
    folder = write_spinsolve(tmp_path / "day/urine", SHORT)
    write_spinsolve(folder / "Enhanced", simulate_fid(points=256))
    edited(
        write_jcamp(folder / "nmr_fid.dx", replace(SHORT, signal=SHORT.signal.conj())),
        "##$BF1",
        "##ORIGIN= Magritek\n##$BF1",
    )
    ppm, intensity = np.linspace(0, 1, 33), np.arange(33.0) % 5
    numbers = np.r_[ppm, (intensity + 1j).view(float)].astype("<f4").tobytes()
    (folder / "spectrum.1d").write_bytes(b"SORPATAD1.1V" + struct.pack("<5i", 504, 33, 1, 1, 1) + numbers)
    np.savetxt(folder / "spectrum.csv", np.c_[ppm, intensity], delimiter=";")
    write_spinsolve(tmp_path / "day/carbon", SHORT, nucleus="13C")
    with pytest.warns(InputWarning, match="Passed over 1 Spinsolve"):
        (source,) = open_spectra(tmp_path)
    assert (source.name, source.acquisition.time) == ("urine", 86_401.5)
    for name in ("data.1d", "nmr_fid.dx"):
        assert_allclose(signal(folder / "acqu.par"), SHORT.signal, atol=1e-5)
        (folder / name).unlink()
    assert_array_equal(open_spectra(folder)[0].load().intensity, intensity)


@pytest.mark.parametrize("moved", [["fid"], ["fid", "acqus"]])
@pytest.mark.parametrize("move", [shutil.move, shutil.copy])
def test_a_bruker_fid_out_of_its_numbered_folder_is_one_tube(tmp_path, moved, move):
    folder = write_bruker(tmp_path / "rat/10", SHORT)
    (folder / "pdata/1").mkdir(parents=True)
    (folder / "pdata/1/procs").write_text("##$SF= 500\n")
    for name in moved:
        move(folder / name, folder.parent / name)
    assert open_spectra(tmp_path)[0].name == "rat"
    assert_allclose(signal(tmp_path), SHORT.signal, atol=1e-4)


@pytest.mark.parametrize(
    ("file", "columns", "mhz", "names", "note"),
    [
        ("other", "intensity", 700, ["other", "rat"], "read as further"),
        ("other", "intensity", None, ["rat"], "without --mhz"),
        ("Rat", "intensity", 700, ["rat"], "named like"),
        ("all", "rat,mouse", 700, ["rat"], "named like"),
    ],
)
def test_a_table_beside_experiments_is_read_unless_it_is_an_export(tmp_path, file, columns, mhz, names, note):
    write_bruker(tmp_path / "rat/10", SHORT)
    table = np.c_[np.linspace(0, 9, 50), np.random.default_rng(0).normal(size=(50, columns.count(",") + 1))]
    np.savetxt(tmp_path / f"{file}.csv", table, delimiter=",", header=f"ppm,{columns}", comments="")
    (tmp_path / "sheet.csv").write_text("spectrum,group\nrat,a\n")
    with pytest.warns(InputWarning) as notes:
        assert [each.name for each in open_spectra(tmp_path, mhz=mhz)] == names
    assert note in str(notes[0].message)


def test_another_tube_above_a_numbered_folder_stays(tmp_path):
    write_bruker(tmp_path / "rat/10", SHORT, DATE=100)
    write_bruker(tmp_path / "rat", SHORT, DATE=200)
    assert sorted(each.acquisition.time for each in open_spectra(tmp_path)) == [100, 200]


def test_jeols_scans_are_averaged_also_after_processing(tmp_path):
    (source,) = open_spectra(write_jeol(tmp_path / "a.jdf", simulate_fid(points=512, delay=19.65625)))
    acquisition = replace(source.acquisition, time=1.5e9)
    (tmp_path / "a.jdx").write_text(jcamp_text(source.load(), acquisition, None))
    again = open_spectra(tmp_path / "a.jdx")[0].acquisition
    assert (again.averaged, again.time) == (True, 1.5e9)


def test_real_times_of_measurement(vendors):
    paths = [vendors / "HMDB00005.fid", *vendors.glob("*1-1.jdf"), vendors / "../../data/jcamp/aspirin-1h.dx"]
    days = [str(np.datetime64(int(open_spectra(path)[0].acquisition.time), "s"))[:10] for path in paths]
    assert days == ["2013-05-13", "2018-02-19", "2006-01-31"]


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
