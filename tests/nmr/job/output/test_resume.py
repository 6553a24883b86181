"""Earlier results: kept, carried on, or replaced when asked."""

import errno
import os
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
from nmr.job.samples import contents, small, watch_fits, write_batman

from torch_mccavi import InputError, MCCAVIError, nmr
from torch_mccavi.atomic import atomic_open
from torch_mccavi.nmr.job.output.manifest import _hash
from torch_mccavi.nmr.job.output.store import locked

QUIET = {"jobs": 1, "progress": False}


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    nmr.fit(write_batman(folder / "in", small(3)), out=folder / "out", **QUIET)
    return folder


@pytest.fixture
def copy(unbroken, tmp_path):
    shutil.copytree(unbroken, tmp_path, dirs_exist_ok=True)
    return tmp_path


def tables(folder):
    """Without samples.csv, which says where the input was."""
    files = contents(folder).items()
    return {path: text for path, text in files if path.suffix in (".csv", ".txt") and path.stem != "samples"}


def test_results_are_not_replaced_unasked(copy):
    before = contents(copy)
    with pytest.raises(MCCAVIError, match=r"holds a finished run.*--overwrite"):
        nmr.fit(copy / "in", out=copy / "out", **QUIET)
    with pytest.raises(InputError, match="unknown metabolite"):
        nmr.fit(copy / "in", out=copy / "out", overwrite=True, metabolites="Alanin", **QUIET)
    assert contents(copy) == before


def test_overwrite_removes_the_earlier_run_and_nothing_else(copy):
    out = copy / "out"
    mine = [out / "notes.txt", out / "fits" / "S9.csv", out / "store" / "000009.safetensors"]
    for path in mine:
        path.write_text("mine")
    nmr.fit(copy / "in", out=out, overwrite=True, spectra=[2], **QUIET)
    assert [path.read_text() for path in mine] == ["mine"] * 3
    assert sorted(path.name for path in (out / "fits").iterdir()) == ["S2.csv", "S9.csv"]
    assert list(nmr.load_run(out).fits) == ["S2"]


@pytest.mark.parametrize("name", ["RelCon.txt", "run.json", "fits/S1.csv"])
def test_another_programs_file_is_never_replaced(tmp_path, name):
    (tmp_path / "fits").mkdir()
    (tmp_path / name).write_text("{}")
    with pytest.raises(MCCAVIError, match="never replaced"):
        nmr.fit(small(1), out=tmp_path, overwrite=True, **QUIET)
    assert (tmp_path / name).read_text() == "{}"


def test_two_runs_cannot_share_a_folder(tmp_path):
    with locked(tmp_path), pytest.raises(MCCAVIError, match="another run is writing"):
        nmr.fit(small(1), out=tmp_path, resume=True, **QUIET)


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_does_not_stop_the_run(tmp_path, monkeypatch, code):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)
    with pytest.warns(nmr.InputWarning, match="without locks"):
        assert nmr.fit(small(1), out=tmp_path, **QUIET).complete


@pytest.mark.parametrize(("step", "option"), [("replace", "resume"), ("unlink", "overwrite")])
def test_a_table_that_is_open_in_excel_is_named(copy, monkeypatch, step, option):
    real, before = getattr(Path, step), tables(copy / "out")

    def as_on_windows(*paths, **options):
        if Path(paths[-1]).name == "concentrations.csv":
            raise PermissionError(errno.EACCES, "Access is denied")
        return real(*paths, **options)

    monkeypatch.setattr(Path, step, as_on_windows)
    with pytest.raises(MCCAVIError, match=r"concentrations\.csv: Access is denied.*Excel.*close it"):
        nmr.fit(copy / "in", out=copy / "out", **QUIET, **{option: True})
    assert tables(copy / "out") == before


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 5}, "seed was 77 and is now 5"),
        ({"settings": nmr.ModelSettings(max_iterations=77)}, "max_iterations was"),
        ({"backend": "torch", "device": "cpu"}, "backend was numba"),
        ({"align": "auto"}, "align was none"),
    ],
)
def test_resume_refuses_changed_settings(copy, change, message):
    before = contents(copy)
    with pytest.raises(InputError, match=message):
        nmr.fit(copy / "in", out=copy / "out", resume=True, **QUIET, **change)
    assert contents(copy) == before


def test_a_mended_spectrum_is_fitted_on_resume(unbroken, tmp_path, monkeypatch):
    simulation = small(3)
    blank = replace(simulation.spectra[0], intensity=0 * simulation.spectra[0].intensity)
    folder = write_batman(tmp_path / "in", replace(simulation, spectra=(blank, *simulation.spectra[1:])))
    with pytest.warns(nmr.InputWarning, match="S1 is not fitted"):
        assert list(nmr.fit(folder, out=tmp_path / "out", **QUIET).failures) == ["S1"]
    calls = watch_fits(monkeypatch)
    assert not nmr.fit(write_batman(folder, simulation), out=tmp_path / "out", resume=True, **QUIET).failures
    assert calls == [["S1"]]
    assert tables(tmp_path / "out") == tables(unbroken / "out")


@pytest.mark.parametrize(("files_that_fit", "saved"), [(4, ["S1"]), (8, ["S1", "S2", "S3"])])
def test_a_full_disk_leaves_finished_results_whole(unbroken, tmp_path, monkeypatch, files_that_fit, saved):
    room = iter(range(files_that_fit))

    def fsync(descriptor):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(MCCAVIError, match="the disk is full") as caught:
            nmr.fit(unbroken / "in", out=tmp_path, **QUIET)
    assert "--resume" in caught.value.__notes__[0]
    partial = nmr.load_run(tmp_path)
    assert (list(partial.fits), partial.complete) == (saved, False)
    assert tables(tmp_path).items() <= tables(unbroken / "out").items()
    assert not list(tmp_path.rglob("*.partial"))
    nmr.fit(unbroken / "in", out=tmp_path, resume=True, **QUIET)
    assert tables(tmp_path) == tables(unbroken / "out")


def test_a_write_that_fails_leaves_the_old_file(tmp_path):
    (path := tmp_path / "table.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_open(path) as file:
        file.write("new")
        raise KeyboardInterrupt
    assert (path.read_text(), list(tmp_path.iterdir())) == ("old", [path])


def test_a_built_in_compounds_hash_does_not_depend_on_what_it_has_cached():
    (alanine,) = nmr.select_metabolites(["Alanine"])
    fresh = replace(alanine, compound=replace(alanine.compound))
    before = _hash(fresh)
    assert fresh.compound.areas.sum() == 4 and _hash(fresh) == before
    other = replace(fresh, compound=replace(fresh.compound, titration_error=0.77))
    assert _hash(other) != before
