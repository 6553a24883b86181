"""--resume on a study that has changed."""

import itertools
import shutil
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest
from nmr.job.samples import ACETATE, ALANINE, contents, small, watch_fits, write_batman

from torch_mccavi import nmr

pytestmark = pytest.mark.filterwarnings("ignore::torch_mccavi.nmr.InputWarning")
S1, S2, S3, S4 = small(4).spectra


def fit(out, *spectra, **options):
    study = replace(small(4), spectra=spectra or (S1, S2, S3))
    return nmr.fit(study, out=out, resume=bool(out), jobs=1, progress=False, **options)


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    return fit(tmp_path_factory.mktemp("first"))


@pytest.fixture
def out(first, tmp_path):
    return shutil.copytree(first.folder, tmp_path / "out")


def said(run):
    return " ".join(run.notices)


def tables(folder):
    return {path: text for path, text in contents(folder).items() if path.suffix in (".csv", ".tsv", ".txt")}


def test_only_a_new_spectrum_is_fitted_and_the_tables_are_those_of_one_run(out, tmp_path, monkeypatch):
    whole, calls = fit(tmp_path / "whole", S4, S1, S2, S3), watch_fits(monkeypatch)
    assert "New in the study: S4" in said(fit(out, S4, S1, S2, S3)) and calls == [["S4"]]
    assert tables(out) == tables(whole.folder)


def test_a_removed_spectrum_leaves_the_tables_and_returns_without_a_fit(first, out, monkeypatch):
    calls = watch_fits(monkeypatch)
    assert "removed from the tables: S2" in said(fit(out, S1, S3))
    assert list(pd.read_csv(out / "concentrations_wide.csv").spectrum) == ["S1", "S3"]
    assert list(fit(out, S1, S3).samples.spectrum) == ["S1", "S3"] and (out / "fits/S2.csv").exists()
    fit(out)
    assert tables(out) == tables(first.folder) and not calls


def test_spectra_are_known_by_their_data_when_their_names_change(first, out, monkeypatch):
    calls = watch_fits(monkeypatch)
    run = fit(out, replace(S1, name="S2"), replace(S2, name="rack_S2"), S3)
    assert (run.wide().to_numpy() == first.wide().to_numpy()).all() and not calls
    assert list(run.wide().index) == ["S2", "rack_S2", "S3"] and "S1 as S2" in said(run)
    assert (out / "fits/S2.csv").read_bytes() == (first.folder / "fits/S1.csv").read_bytes()
    assert not (out / "fits/S1.csv").exists()


def test_changed_data_are_fitted_again(first, out, monkeypatch):
    calls = watch_fits(monkeypatch)
    run = fit(out, S1, replace(S2, intensity=2 * S2.intensity), S3)
    assert calls == [["S2"]] and "data of S2 have changed" in said(run)
    assert list(run.wide().Alanine / first.wide().Alanine) == pytest.approx([1, 2, 1], rel=0.01)


def test_a_file_that_has_been_damaged_since_keeps_its_result(tmp_path):
    options = {"out": tmp_path / "out", "resume": True, "jobs": 1, "progress": False}
    before = nmr.fit(write_batman(tmp_path / "in", small(2)), **options).wide()
    blank = replace(small(2), spectra=(small(2).spectra[0], replace(S2, intensity=0 * S2.intensity)))
    run = nmr.fit(write_batman(tmp_path / "in", blank), **options)
    assert run.wide().equals(before) and "S2 cannot be read any more" in said(run)


def test_a_reference_and_its_amount_need_no_fit(out, monkeypatch):
    calls = watch_fits(monkeypatch)
    once = fit(out, reference="Acetate=1mM").wide("mean_mM")
    assert fit(out, reference="Acetate=2mM").wide("mean_mM").equals(2 * once) and not calls
    fit(out)
    assert not (out / "concentrations_wide_mM.csv").exists()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"metabolites": [ALANINE]}, "without Acetate"),
        (
            {"metabolites": [ALANINE, replace(ACETATE, multiplets=ALANINE.multiplets)]},
            "multiplets have changed",
        ),
        ({"regions": "1.43-1.53,1.88-1.97"}, "regions have changed"),
    ],
)
def test_a_change_to_every_fit_is_said_first_and_can_be_taken_back(first, out, monkeypatch, change, words):
    with pytest.warns(nmr.InputWarning) as notes:
        heard = []
        calls = watch_fits(monkeypatch, lambda _: heard.append(" ".join(str(each.message) for each in notes)))
        fit(out, **change)
    assert words in heard[0] and "fitted again" in heard[0] and len(calls) == 3
    fit(out)
    assert tables(out) == tables(first.folder) and len(calls) == 3


def test_overwrite_clears_what_earlier_states_have_stored(out):
    fit(out, S1, metabolites=[ALANINE])
    nmr.fit(small(1), out=out, overwrite=True, jobs=1, progress=False)
    assert len(list(out.glob("store/*"))) == len(list(out.glob("fits/*"))) == 1


def test_a_kill_at_any_point_loses_nothing(first, out, tmp_path, monkeypatch):
    """Files change only by renaming and removal, so a copy before each step is what a kill can leave."""
    change = {"metabolites": [ALANINE], "reference": "Alanine=1mM"}
    counter, left = itertools.count(), []
    with monkeypatch.context() as patch:
        for step in (Path.replace, Path.unlink):

            def copying(path, *others, real=step, **options):
                left.append(shutil.copytree(out, tmp_path / str(next(counter))))
                return real(path, *others, **options)

            patch.setattr(Path, step.__name__, copying)
        new = fit(out, S1, S4, **change).wide()
    assert len(left) > 12
    calls = watch_fits(monkeypatch)
    for folder in left:
        stored, found = len(list(folder.glob("store/*.safetensors"))), nmr.load_run(folder).wide()
        if not found.equals(new):
            assert found.equals(first.wide()) and tables(folder) == tables(first.folder)
        calls.clear()
        fit(folder, S1, S4, **change)
        assert tables(folder) == tables(out) and len(calls) == 5 - stored
