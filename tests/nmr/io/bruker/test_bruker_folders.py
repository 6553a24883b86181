import pickle
import shutil
import zipfile

import numpy as np
import pytest
from fid_cases import simulate_fid, write_bruker
from numpy.testing import assert_allclose, assert_array_equal

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.io import Acquisition, Eretic, InputWarning, open_spectra
from torch_mccavi.nmr.io.files import limits

STORED = np.arange(64) ** 2 - 100


def experiment(folder, *, dtype="<i4", exponent=0, nucleus="1H", offset=10.0):
    (folder / "pdata/1").mkdir(parents=True)
    (folder / "acqus").write_bytes(f"##TITLE= Проба\r\n##$NUC1= <{nucleus}>\r\n".encode("cp1251"))
    parameters = {
        "BYTORDP": int(dtype[0] == ">"),
        "DTYPP": 2 * (dtype[1] == "f"),
        "NC_proc": exponent,
        "OFFSET": offset,
        "SF": 500,
        "SI": 64,
        "SW_p": 4000,
    }
    (folder / "pdata/1/procs").write_text(
        "".join(f"##${key}= {value}\n" for key, value in parameters.items())
    )
    STORED.astype(dtype).tofile(folder / "pdata/1/1r")
    return folder


def names(source):
    return [each.name for each in open_spectra(source)]


@pytest.mark.parametrize("dtype", ["<i4", ">i4", "<f8", ">f8"])
@pytest.mark.parametrize(("exponent", "factor"), [(-3, 0.125), (2, 4)])
def test_number_formats_and_axis(tmp_path, dtype, exponent, factor):
    spectrum = open_spectra(experiment(tmp_path / "s/10", dtype=dtype, exponent=exponent))[0].load()
    assert_array_equal(spectrum.intensity, STORED[::-1] * factor)
    assert_allclose(spectrum.ppm, np.linspace(2.125, 10, 64))
    assert spectrum.mhz == 500


@pytest.mark.parametrize("inner", ["", "10", "10/pdata", "10/pdata/1", "10/pdata/1/1r"])
def test_named_after_the_sample_from_any_depth(tmp_path, monkeypatch, inner):
    experiment(tmp_path / "rat 7/10")
    assert names(tmp_path / "rat 7" / inner) == ["rat 7"]
    monkeypatch.chdir(tmp_path / "rat 7" / inner.removesuffix("1r"))
    assert names(".") == ["rat 7"]


def test_names_in_a_tree(tmp_path):
    for folder in ["s10/1", "s2/1", "two/10", "two/11", "x/same/1", "y/same/1", "z"]:
        experiment(tmp_path / folder)
    (tmp_path / "notes.csv").write_text("sample,group\ns2,control\n")
    assert names(tmp_path) == ["s2", "s10", "two_10", "two_11", "x_same", "y_same", "z"]


def test_other_experiments_of_a_sample_are_passed_over(tmp_path):
    experiment(tmp_path / "s/10")
    experiment(tmp_path / "s/11", nucleus="13C")
    with pytest.warns(InputWarning, match="13C"):
        assert names(tmp_path) == ["s"]


def to_fid(folder):
    shutil.rmtree(folder / "pdata")
    (folder / "fid").write_bytes(bytes(64))


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (to_fid, "acqus: the parameter TD is missing"),
        (lambda folder: (folder / "pdata/1/1r").rename(folder / "pdata/1/2rr"), "2D"),
        (lambda folder: (folder / "acqus").write_text("##$NUC1= <31P>"), "31P"),
        (lambda folder: (folder / "pdata/1/1r").write_bytes(bytes(100)), "damaged.*100 bytes"),
        (lambda folder: (folder / "pdata/1/1r").write_bytes(bytes(256)), "all zero"),
        (lambda folder: (folder / "pdata/1/1r").unlink(), "1r, is missing"),
        (lambda folder: (folder / "pdata/1/procs").unlink(), "procs.*missing"),
        (lambda folder: (folder / "pdata/1/procs").write_bytes(bytes(range(256))), "SI is missing"),
    ],
)
@pytest.mark.filterwarnings("ignore:Only a FID")
def test_one_damaged_experiment_is_named(tmp_path, damage, cause):
    damage(experiment(tmp_path / "bad/10"))
    experiment(tmp_path / "good/10")
    bad, good = open_spectra(tmp_path)
    with pytest.raises(InputError, match=f"bad.*{cause}"):
        bad.load()
    assert (bad.name, good.load().ppm.size) == ("bad", 64)


def test_zip_reads_as_its_folder_and_writes_nothing(tmp_path):
    experiment(tmp_path / "data/a/10")
    experiment(tmp_path / "data/b/10", offset=12.0)
    archive = shutil.make_archive(tmp_path / "packed", "zip", tmp_path, "data")
    with zipfile.ZipFile(archive, "a") as opened:
        opened.writestr("../outside.txt", "x")
        opened.writestr("__MACOSX/data/a/10/pdata/1/._1r", "x")
    before = set(tmp_path.parent.glob("*")) | set(tmp_path.rglob("*"))
    zipped = pickle.loads(pickle.dumps(open_spectra(archive)))
    expected = [(source.name, source.fingerprint()) for source in open_spectra(tmp_path / "data")]
    assert [(source.name, source.fingerprint()) for source in zipped] == expected
    assert [source.load().ppm[-1] for source in zipped] == [10, 12]
    assert set(tmp_path.parent.glob("*")) | set(tmp_path.rglob("*")) == before


def test_folder_with_a_zip_for_each_sample(tmp_path):
    experiment(tmp_path / "raw/10")
    shutil.make_archive(tmp_path / "zips/a", "zip", tmp_path / "raw")
    (tmp_path / "zips/b.zip").write_text("cut short")
    good, bad = open_spectra(tmp_path / "zips")
    assert good.load().name == "a"
    with pytest.raises(InputError, match=r"b\.zip: is not a readable zip"):
        bad.load()


def test_zip_limit(tmp_path, monkeypatch):
    archive = shutil.make_archive(tmp_path / "a", "zip", experiment(tmp_path / "s/10"))
    monkeypatch.setattr(limits, "ZIP_BYTES", 200)
    with pytest.raises(InputError, match=r"unpacks to .* over the limit"):
        open_spectra(archive)


def test_nothing_to_read(tmp_path):
    with pytest.raises(InputError, match="found no spectra"):
        open_spectra(tmp_path)
    with pytest.raises(InputError, match="no such file or folder"):
        open_spectra(tmp_path / "absent")


@pytest.mark.filterwarnings("ignore")
def test_real_urine_agrees_with_nmrglue(shared_data):
    nmrglue = pytest.importorskip("nmrglue")
    sources = open_spectra(shared_data / "urine")
    assert len(sources) == 12
    for source in sources:
        _, expected = nmrglue.bruker.read_pdata(str(shared_data / "urine" / source.name / "10/pdata/1"))
        spectrum = source.load()
        assert_array_equal(spectrum.intensity, expected[::-1])
        near_zero = np.abs(spectrum.ppm) < 0.1
        assert abs(spectrum.ppm[near_zero][spectrum.intensity[near_zero].argmax()]) < 3e-4


def test_listed_experiments_keep_their_numbers(tmp_path):
    listed = [experiment(tmp_path / each) for each in ("rack/10", "rack/100", "rack/20", "rat/10")]
    assert names(listed) == ["rack_10", "rack_100", "rack_20", "rat"]
    assert names([experiment(tmp_path / day / "nmr/s/10") for day in "xy"]) == ["x_s", "y_s"]
    assert names([listed[0], listed[0]]) == ["rack", "rack (2)"]


def test_calibration_experiments_are_passed_over(tmp_path):
    listed = [experiment(tmp_path / "s" / number) for number in ("10", "98888", "99999")]
    for source in (tmp_path, listed):
        with pytest.warns(InputWarning, match="Passed over 2 of Bruker's calibration"):
            assert names(source) == ["s"]
    assert open_spectra(listed[2])[0].acquisition.experiment == 99999


def test_acquisition(tmp_path):
    folder = write_bruker(experiment(tmp_path / "s/10"), simulate_fid(points=512))
    (folder / "pdata/1/title").write_text("Rat 7\r\n\r\n day  2\n")
    (folder / "QuantFactorSample.xml").write_text(
        "<q><Artificial_Eretic_Position>12</Artificial_Eretic_Position>"
        "<Artificial_Eretic_Concentration>10</Artificial_Eretic_Concentration></q>"
    )
    facts = {"title": "Rat 7; day 2", "pulse_program": "noesypr1d", "scans": 32, "receiver_gain": 90.5}
    facts |= {"sweep_hz": 8000, "delays": (("acquisition time", 0.064),)}
    expected = Acquisition(path=str(folder), experiment=10, mhz=500, eretic=Eretic(12, 10), **facts)
    assert (
        open_spectra(tmp_path)[0].acquisition == open_spectra(folder / "pdata/1")[0].acquisition == expected
    )
    assert open_spectra(tmp_path, from_fid=True)[0].acquisition.eretic is None
    (folder / "QuantFactorSample.xml").write_text("<q>")
    with pytest.warns(InputWarning, match="ERETIC signal is not known"):
        assert open_spectra(tmp_path)[0].acquisition.eretic is None


def test_a_fid_is_processed_where_there_is_no_spectrum_or_when_asked(tmp_path):
    fid = simulate_fid(points=512)
    write_bruker(experiment(tmp_path / "both/10"), fid)
    write_bruker(tmp_path / "raw/10", fid)
    experiment(tmp_path / "spectrum/10")
    with pytest.warns(InputWarning, match="Only a FID is there for 1 of the 3"):
        assert [each.is_fid for each in open_spectra(tmp_path)] == [False, True, False]
    with pytest.warns(InputWarning, match="no FID for 1 of the 3"):
        assert [each.is_fid for each in open_spectra(tmp_path, from_fid=True)] == [True, True, False]
