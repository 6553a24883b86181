"""What decisions.json does to a run's tables, with no browser."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nmr.job.samples import small, watch_fits

from torch_mccavi import InputError, nmr
from torch_mccavi.nmr.data import FitTask
from torch_mccavi.nmr.job.planning.decisions import Decision, read_decisions, write_decisions
from torch_mccavi.nmr.job.planning.fixing import FixedPosition, with_fixed
from torch_mccavi.nmr.library import for_spectrum

pytestmark = pytest.mark.filterwarnings("ignore::torch_mccavi.nmr.InputWarning")
STUDY = small(8)


def fit(out, *decisions, study=STUDY, **options):
    if decisions:
        write_decisions(out / "decisions.json", decisions)
    options = {"resume": True, "reference": "Acetate=1mM", "cohort": True} | options
    return nmr.fit(study, out=out, jobs=1, progress=False, **options)


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    return fit(tmp_path_factory.mktemp("first"))


@pytest.fixture
def out(first, tmp_path):
    return shutil.copytree(first.folder, tmp_path / "out")


def table(out, name):
    return pd.read_csv(out / name, index_col=0, sep="\t" if name[-3:] != "csv" else ",")


def test_a_rejected_value_leaves_the_tables_of_values_and_is_marked_in_the_others(first, out, monkeypatch):
    calls = watch_fits(monkeypatch)
    run = fit(out, Decision("reject", "alanine", "S2"), Decision("accept", "Alanine", remark="seen"))
    expected = first.wide("mean_mM")
    expected.loc["S2", "Alanine"] = np.nan
    assert run.wide("mean_mM").equals(expected) and not calls
    assert table(out, "concentrations_wide_mM.csv").isna().equals(expected.isna())
    assert np.isnan(table(out, "RelCon.txt").S2.Alanine) and np.isnan(table(out, "maf.tsv").S2.iloc[0])
    assert (
        list(run.concentrations.review[:4]) == ["accepted", "", "rejected", ""] == list(run.shifts.review[:4])
    )
    assert run.concentrations["mean"].equals(first.concentrations["mean"])
    assert table(out, "verdicts_wide.csv").Alanine.S2 == "use|rejected"
    assert (run.samples.review[1], run.compounds.review[0]) == ("rejected: 1", "accepted|rejected: 1")
    assert run.compounds.reason[0].startswith('Accepted in review ("seen"). Values rejected in review: 1.')


def test_a_rejected_compound_cannot_be_used_and_a_rejected_reference_gives_no_millimolar(out):
    run = fit(out, Decision("reject", "Alanine"), Decision("reject", "Acetate", "S3"))
    assert run.compounds.verdict[0] == "do not use" and run.wide().Alanine.isna().all()
    assert list(run.concentrations.query("spectrum == 'S3'").flags_mM) == ["reference rejected"] * 2


def test_a_decision_follows_the_data_and_an_acceptance_only_its_value(first, out):
    data = json.loads((out / "run.json").read_text())["spectra"]
    s1, s2, s3, *others = STUDY.spectra
    area = first.wide().Alanine.S3
    run = fit(
        out,
        *(Decision("reject", "Alanine", each["name"], each["fingerprint"]) for each in data[:2]),
        Decision("accept", "Alanine", "S3", interval=(2 * area, 3 * area)),
        Decision("accept", "Alanine", "S4", interval=(0, 1e9)),
        study=replace(
            STUDY, spectra=(replace(s1, name="new"), replace(s2, intensity=s2.intensity + 1), s3, *others)
        ),
    )
    assert list(run.concentrations.review[:8:2]) == ["rejected", "", "", "accepted"]
    assert "this run lacks are not used (1)" in " ".join(run.notices)


def test_a_fresh_run_repeats_the_review_and_undoing_needs_no_fit(first, out, tmp_path, monkeypatch):
    made = Decision("move", "Alanine", "S1", expected_ppm=1.478, ppm=1.51), Decision("add", "Pyroglutamate")
    wider = {"regions": "1.43-1.53,1.87-2.06"}
    before = fit(out, resume=False, overwrite=True, **wider).wide()
    reviewed = fit(out, *made, **wider)
    assert reviewed.wide().Alanine.S1 < 0.2 * before.Alanine.S1 and reviewed.compounds.review[2] == "added"
    fit(tmp_path / "again", decisions=out / "decisions.json", **wider)
    for name in ("concentrations.csv", "compounds.csv", "decisions.json"):
        assert (tmp_path / "again" / name).read_bytes() == (out / name).read_bytes()
    calls = watch_fits(monkeypatch)
    assert (
        fit(out, *(replace(each, undone="now") for each in made), **wider).wide().equals(before) and not calls
    )


def test_overwrite_sets_the_decisions_aside_and_a_stale_run_says_so(out):
    write_decisions(out / "decisions.json", made := (Decision("reject", "Alanine"),))
    assert "lag behind decisions.json" in nmr.load_run(out).notices[-1]
    assert fit(out, study=small(1), resume=False, overwrite=True, cohort=False).wide().notna().all(axis=None)
    assert read_decisions(out / "decisions.1.json") == made and not (out / "decisions.json").exists()


def test_a_move_for_all_follows_each_spectrums_ph():
    listed = nmr.select_metabolites("Histidine", panel="urine")[:1]
    acid, neutral = (for_spectrum(listed, mhz=600, standard="TSP", ph=ph) for ph in (6.0, 7.0))
    index = int(np.argmax([each.position for each in acid[0].multiplets]))
    there, here, nominal = (each[0].multiplets[index].position for each in (neutral, acid, listed))
    fixed = FixedPosition("Histidine", nominal, there + 0.01, ph=7.0)
    task = with_fixed(
        FitTask(STUDY.spectra[0], acid, ((1, 9),)), [fixed], listed, widen_regions=False, ph=6.0
    )
    assert here - there > 0.2 and task.metabolites[0].multiplets[index].position == pytest.approx(here + 0.01)


VALUES = (
    st.none() | st.floats() | st.text(max_size=3) | st.sampled_from(["move", "add"]) | st.lists(st.integers())
)


@given(st.dictionaries(st.sampled_from([*Decision.__dataclass_fields__, "other"]), VALUES, max_size=3))
def test_a_damaged_file_is_read_or_refused(first, damage):
    path = first.folder.parent / "damaged.json"
    write_decisions(path, [Decision("move", "Alanine", expected_ppm=1.478, ppm=1.5)])
    content = json.loads(path.read_text())
    content["decisions"][0] |= damage
    path.write_text(json.dumps(content))
    try:
        (decision,) = read_decisions(path)
    except InputError as error:
        assert "decision 1" in str(error)
    else:
        assert decision.action != "move" or abs(decision.ppm - decision.expected_ppm) <= 1.5
