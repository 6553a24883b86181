"""`fit` and `load_run`, as a user calls them."""

import json
import shutil
import weakref
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from nmr.job.samples import (
    ACETATE,
    ALANINE,
    REGIONS,
    TSP,
    record_path,
    small,
    watch_fits,
    with_standard,
    write_batman,
    write_table,
)

from torch_mccavi import InputError, MCCAVIError, nmr
from torch_mccavi.nmr import fitting
from torch_mccavi.nmr.job import progress
from torch_mccavi.nmr.job.output.records import Record, decode, encode
from torch_mccavi.nmr.job.planning.inputs import make_plan
from torch_mccavi.nmr.job.planning.options import gather_options
from torch_mccavi.nmr.job.planning.preparation import AxisShift
from torch_mccavi.nmr.job.starting import without_collections

QUIET = {"jobs": 1, "progress": False}


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    return nmr.fit(small(3), out=tmp_path_factory.mktemp("run"), **QUIET)


def plan_for(source, **given):
    return make_plan(source, gather_options(None, given))


def test_every_public_name_is_there():
    assert all(callable(getattr(nmr, name)) for name in nmr.__all__)


def test_tables_hold_the_known_amounts(stored):
    assert stored.wide().to_numpy() == pytest.approx(small(3).truth, rel=0.05)
    assert list(stored.wide().columns) == ["Alanine", "Acetate"]
    assert list(stored.shifts.expected_ppm) == pytest.approx([1.478, 1.918] * 3)
    with pytest.raises(InputError, match="need a reference"):
        stored.wide("mean_mM")


def test_arrays_give_the_same_whatever_their_order_and_write_nothing(stored, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    spectra = small(3).spectra[:0:-1]
    intensity, names = [each.intensity[::-1] for each in spectra], [each.name for each in spectra]
    source = nmr.from_arrays(spectra[0].ppm[::-1], intensity, mhz=600, names=names)
    run = nmr.fit(source, metabolites=[ALANINE, ACETATE], regions=np.array(REGIONS), align="none", **QUIET)
    pd.testing.assert_frame_equal(run.wide(), stored.wide().loc[["S3", "S2"]], check_exact=True)
    assert not list(tmp_path.iterdir())


def test_the_seed_follows_from_the_runs_seed_and_the_name():
    twins = [replace(small(1).spectra[0], name=name) for name in "AB"]
    plans = [plan_for(twins, metabolites="Alanine", seed=seed) for seed in (0, 1)]
    assert len({plan.prepare(index)[0].seed for plan in plans for index in (0, 1)}) == 4


def test_a_stored_fit_is_the_fit_that_was_made(stored):
    fresh, loaded = nmr.fit(small(1), **QUIET).fits["S1"], nmr.load_run(stored.folder).fits["S1"]
    skipped = {"seconds": 0, "multiplets": [], "concentrations": []}
    np.testing.assert_equal(vars(loaded) | skipped, vars(fresh) | skipped)
    np.testing.assert_equal([*map(vars, loaded.multiplets)], [*map(vars, fresh.multiplets)])
    np.testing.assert_equal([*map(vars, loaded.concentrations)], [*map(vars, fresh.concentrations)])


def test_the_csv_is_the_data_frame(stored):
    written = pd.read_csv(
        stored.folder / "concentrations.csv",
        keep_default_na=False,
        na_values=dict.fromkeys(("probability", "q_value", "rival_ppm", "rival_amount"), ""),
    )
    pd.testing.assert_frame_equal(
        written, nmr.load_run(stored.folder).concentrations, rtol=1e-8, check_dtype=False
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 4}, "format version 4"),
        ({"prior_file": "../mine.json"}, "is not the name of a stored file"),
        ({"kind": "other"}, "is not the output"),
        ({"seed": "x"}, "seed must be a whole number"),
        ({"spectra": [{}]}, "is damaged"),
    ],
)
def test_a_run_that_cannot_be_read_says_why(stored, tmp_path, change, message):
    (tmp_path / "run.json").write_text(
        json.dumps(json.loads((stored.folder / "run.json").read_text()) | change)
    )
    with pytest.raises(InputError, match=message):
        nmr.load_run(tmp_path)


def test_saving_a_record_leaves_no_reference_to_its_arrays(stored):
    fit = stored.fits["S1"]
    record = Record(replace(fit, data=fit.data.copy()), AxisShift(None, 0.0))
    data = weakref.ref(record.fit.data)
    with without_collections():
        assert (decode(encode(record), "").fit.data == fit.data).all()
        del record
        assert data() is None


def test_a_damaged_record_is_named_and_resume_mends_it(stored, tmp_path, monkeypatch):
    copy = shutil.copytree(stored.folder, tmp_path / "copy")
    record = record_path(copy, 1)
    record.write_bytes(record.read_bytes()[:500])
    with pytest.raises(InputError, match=f"{record.name}: is damaged"):
        nmr.load_run(copy).fits["S2"]
    calls = watch_fits(monkeypatch)
    assert nmr.fit(small(3), out=copy, resume=True, **QUIET).concentrations.equals(stored.concentrations)
    assert calls == [["S2"]]


def test_a_run_in_which_every_fit_fails_is_an_error_and_does_not_block_the_next(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        watch_fits(patch, lambda names: 1 / 0)
        with pytest.warns(nmr.InputWarning), pytest.raises(MCCAVIError, match=r"no spectrum.*ZeroDivision"):
            nmr.fit(small(2), out=tmp_path, **QUIET)
    assert list(nmr.fit(small(1), out=tmp_path, **QUIET).fits) == ["S1"]


def test_the_compile_notice_comes_before_the_compiling_and_only_when_needed(monkeypatch, capsys):
    shown = []
    monkeypatch.setattr(fitting, "compile_kernels", lambda: shown.append(capsys.readouterr().err))
    monkeypatch.setattr(fitting, "is_compiled", lambda: bool(shown))
    nmr.fit(small(1), device="cpu")
    assert len(shown) == 1 and "Compiling" in shown[0]
    assert "Compiled in" in capsys.readouterr().err
    nmr.fit(small(2), device="cpu", jobs=1)
    later = capsys.readouterr().err
    assert "Compil" not in later and "1 of 2 spectra, about" in later


def test_an_undetected_reference_leaves_millimolar_empty():
    simulation = with_standard(1)
    (spectrum,) = simulation.spectra
    noise = np.random.default_rng(0).normal(0, 500, spectrum.ppm.size)
    spectrum = replace(spectrum, intensity=np.where(spectrum.ppm < 1, noise, spectrum.intensity))
    with pytest.warns(nmr.InputWarning, match="the reference, TSP, is not detected"):
        run = nmr.fit(spectrum, metabolites=[TSP, ALANINE], reference="TSP=1", align="none", **QUIET)
    assert run.concentrations.filter(regex="(mean|sd|lower|upper)_mM").isna().all(axis=None)
    assert run.wide().loc["S1", "Alanine"] == pytest.approx(simulation.truth[0, 1], rel=0.05)


def test_a_reference_is_found_in_the_batman_tables_and_gets_a_region(tmp_path):
    plan = plan_for(write_batman(tmp_path, with_standard(1)), reference="standard x=1")
    task, axis = plan.prepare(0)
    assert [each.name for each in task.metabolites] == ["Alanine", "Acetate", "standard x"]
    assert task.regions[0][0] < 0 < task.regions[0][1] and task.regions[1:] == REGIONS
    assert axis.standard is None


def test_dss_as_the_reference_takes_the_place_of_a_panels_tsp():
    names = {
        each.name for each in plan_for(small(1).spectra, panel="urine", reference="DSS=1").metabolites_for(0)
    }
    assert "DSS" in names and "TSP" not in names


def test_a_reference_listed_under_a_synonym_is_not_added_again():
    plan = plan_for(small(1).spectra, metabolites="Alanine,Acetic acid", reference="acetate=1")
    assert (plan.reference.name, len(plan.metabolites_for(0))) == ("Acetic acid", 2)


def test_metabolites_outside_given_regions_are_left_out_with_a_notice():
    plan = plan_for(small(1).spectra, metabolites="Alanine,Formate", regions="1.43-1.53")
    assert [each.name for each in plan.metabolites_for(0)] == ["Alanine"]
    assert "Formate" in plan.notices[0]


def test_selected_batman_spectra_keep_their_own_positions(tmp_path):
    folder = write_batman(tmp_path, small(2), options="csFlag - own shifts: 1\nspecNo - which: 2\n")
    rows = "multiplets,pos_in_ppm,S1,S2\nAlanine,1.478,1.47,1.48\nAcetate,1.918,n,n\n"
    (folder / "chemShiftPerSpec.csv").write_text(rows)
    task, _ = plan_for(folder).prepare(0)
    assert (task.spectrum.name, task.metabolites[0].multiplets[0].position) == ("S2", 1.48)


def test_a_panel_serves_a_batman_folder_and_a_lone_data_file(tmp_path):
    plan = plan_for(write_batman(tmp_path / "whole", small(1)), panel="urine")
    assert (plan.regions, plan.seed, plan.library) == (REGIONS, 77, "the built-in library")
    (spectrum,) = small(1).spectra
    write_table(tmp_path / "NMRdata.txt", spectrum.ppm, [spectrum.intensity], ["S"], "\t")
    assert plan_for(tmp_path, panel="urine", mhz=600).regions is None


def test_time_left_goes_by_the_pace_of_this_runs_fits(monkeypatch, capsys):
    clock = SimpleNamespace(monotonic=lambda: 0.0)
    monkeypatch.setattr(progress, "time", clock)
    shown = progress.Progress(True)
    shown.start(100, 49)
    shown.skip()
    clock.monotonic = lambda: 30.0
    shown.advance(10)
    assert capsys.readouterr().err == "60 of 100 spectra, about 2 min 00 s left\n"
