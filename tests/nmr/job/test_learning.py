"""--cohort and --prior as parts of a job. What is learned is tested with the cohort's own code."""

import shutil
from dataclasses import replace
from operator import call
from unittest.mock import Mock

import numpy as np
import pytest
from nmr.job.samples import record_path, small, watch_fits

from torch_mccavi import InputError, nmr
from torch_mccavi.nmr import cohort
from torch_mccavi.nmr.job import learning
from torch_mccavi.nmr.job.planning import plan
from torch_mccavi.nmr.job.planning.inputs import make_plan
from torch_mccavi.nmr.job.planning.options import gather_options

QUIET = {"jobs": 1, "progress": False}
PRIOR = "cohort-prior.json"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return nmr.fit(small(8), cohort=True, out=tmp_path_factory.mktemp("cohort"), **QUIET)


@pytest.fixture
def stopped(run, tmp_path):
    folder = shutil.copytree(run.folder, tmp_path / "run")
    record_path(folder, 7).unlink()
    return folder


def test_a_cohort_finds_the_amounts_and_says_what_it_did(run):
    assert run.wide().to_numpy() == pytest.approx(small(8).truth, rel=0.1)
    assert "learned from 8 of the study's spectra" in (run.folder / "report.html").read_text(encoding="utf-8")


def test_its_prior_gives_a_later_spectrum_the_result_that_it_would_have_had(run):
    later = nmr.fit(small(8), spectra=3, prior=run.folder / PRIOR, **QUIET).wide()
    assert later.equals(run.wide().loc[["S3"]])
    assert not later.equals(nmr.fit(small(8), spectra=3, **QUIET).wide())


def test_several_processes_learn_and_fit_the_same(run, tmp_path):
    parallel = nmr.fit(small(8), cohort=True, out=tmp_path, jobs=2, progress=False)
    assert parallel.wide().to_numpy() == pytest.approx(run.wide().to_numpy(), rel=1e-10)
    assert (tmp_path / PRIOR).read_bytes() == (run.folder / PRIOR).read_bytes()


def test_each_spectrum_is_aligned_once(monkeypatch):
    monkeypatch.setattr(plan, "prepare_task", prepare := Mock(wraps=plan.prepare_task))
    nmr.fit(small(8), cohort=True, **QUIET)
    assert prepare.call_count == 8


def test_resume_does_not_learn_again(run, stopped, monkeypatch):
    monkeypatch.delattr(cohort, "learn")
    calls = watch_fits(monkeypatch)
    assert nmr.fit(small(8), cohort=True, out=stopped, resume=True, **QUIET).wide().equals(run.wide())
    assert calls == [["S8"]]


@pytest.mark.filterwarnings("ignore::torch_mccavi.nmr.InputWarning")
@pytest.mark.parametrize("flag", ["cohort", "prior", None])
def test_a_late_spectrum_is_fitted_under_the_stored_prior(run, stopped, monkeypatch, flag):
    monkeypatch.delattr(cohort, "learn")
    late = replace(
        small(8), spectra=(replace(small(1, seed=5).spectra[0], name="late"), *small(8).spectra[3:])
    )
    calls, given = watch_fits(monkeypatch), {"cohort": {"cohort": True}, "prior": {"prior": stopped / PRIOR}}
    grown = nmr.fit(late, out=stopped, resume=True, **given.get(flag, {}), **QUIET).wide()
    assert calls == [["late"], ["S8"]] and grown[1:].equals(run.wide()[3:])
    assert grown[:1].equals(nmr.fit(late, spectra=1, prior=run.folder / PRIOR, **QUIET).wide())
    assert (stopped / PRIOR).read_bytes() == (run.folder / PRIOR).read_bytes()


def test_relearning_is_asked_for_and_survives_an_interruption(run, stopped, monkeypatch):
    nine = replace(small(8), spectra=(*small(8).spectra, replace(small(1, seed=5).spectra[0], name="late")))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt), pytest.warns(nmr.InputWarning):
        watch_fits(patch, Mock(side_effect=[None, KeyboardInterrupt]))
        nmr.fit(nine, out=stopped, resume=True, relearn=True, **QUIET)
    assert (stopped / PRIOR).read_bytes() == (run.folder / PRIOR).read_bytes()
    monkeypatch.delattr(cohort, "learn")
    calls = watch_fits(monkeypatch)
    with pytest.warns(nmr.InputWarning, match="prior is a new one|New in the study"):
        nmr.fit(nine, out=stopped, resume=True, relearn=True, **QUIET)
    assert len(calls) == 8 and cohort.CohortPrior.load(stopped / PRIOR).spectra == 9


def test_resume_never_mixes_priors(stopped):
    with pytest.raises(InputError, match="Copy it elsewhere"):
        nmr.fit(small(8), prior=stopped / PRIOR, out=stopped, overwrite=True, **QUIET)
    (stored,) = stopped.glob("store/*.json")
    stored.write_text(replace(cohort.CohortPrior.load(stored), mhz=600.5).to_json())
    with pytest.raises(InputError, match="is not the prior that the saved spectra were fitted with"):
        nmr.fit(small(8), cohort=True, out=stopped, resume=True, **QUIET)


def test_a_flagged_spectrum_teaches_nothing_unless_only_its_standard_is_broad():
    task = make_plan(small(1).spectra, gather_options(None, {"metabolites": "Alanine"})).prepare(0)[0]
    tasks = [replace(task, flags=flags) for flags in [("upside down",), ("broad standard",), ()]]
    observed = learning.observe_sound(tasks, nmr.ModelSettings(), call)
    assert [isinstance(each, cohort.Observation) for each in observed] == [False, True, True]
    assert learning.observe_sound(tasks[:1], nmr.ModelSettings(), call) == ["it is flagged"]


def test_a_position_fixed_by_hand_overrules_the_prior(run, tmp_path):
    (tmp_path / "fix.csv").write_text("spectrum,metabolite,expected_ppm,ppm\nS1,Acetate,1.918,1.935\n")
    fixed = nmr.fit(small(8), spectra=1, prior=run.folder / PRIOR, positions=tmp_path / "fix.csv", **QUIET)
    assert fixed.shifts.fitted_ppm[1] == pytest.approx(1.935, abs=0.003)


def test_what_cannot_work_is_refused(run):
    spectra, prior = small(8).spectra, run.folder / PRIOR
    other = [replace(spectra[0], mhz=700.0, name="odd")]
    for source, options, message in (
        (spectra[:3], {"cohort": True}, "needs 8 or more spectra to learn from, and has 3"),
        ([*spectra, *other], {"cohort": True}, "one field.*odd.*700 MHz"),
        (other, {"prior": prior}, "700 MHz"),
        (spectra, {"prior": prior, "metabolites": "Lactate"}, "knows none of these metabolites"),
        (spectra, {"prior": run.folder / "run.json"}, "is not a cohort prior"),
        (spectra, {"prior": prior, "cohort": True}, "Give only one"),
    ):
        with pytest.raises(InputError, match=message):
            nmr.fit(source, **{"metabolites": "Alanine", "align": "none"} | options, **QUIET)


@pytest.mark.parametrize(
    ("count", "given", "suggested"), [(10, {}, True), (9, {}, False), (10, {"cohort": True}, False)]
)
def test_a_panel_run_of_ten_suggests_it(count, given, suggested):
    sources = nmr.from_arrays(np.linspace(0, 10, 99), np.eye(count, 99), mhz=600)
    notices = make_plan(sources, gather_options(None, {"panel": "urine"} | given)).notices
    assert any("--cohort" in notice for notice in notices) == suggested
