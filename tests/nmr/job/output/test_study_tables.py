"""compounds.csv, unknowns.csv and maf.tsv, on a study whose every amount is known."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torch_mccavi import nmr
from torch_mccavi.nmr.library import for_spectrum
from torch_mccavi.nmr.study.unexplained import pattern_of, symmetric_with_tallest

pytestmark = pytest.mark.filterwarnings("ignore::torch_mccavi.nmr.InputWarning")
NAMES = ["Alanine", "Acetate", "Formate", "Hippurate"]
ROLES = ["control"] * 4 + ["treated"] * 4 + ["QC"] * 3 + ["blank"]
AMOUNTS = np.random.default_rng(0).uniform(0.3, 2, (12, 5))
AMOUNTS[8:] = 1
AMOUNTS[:, 2] = 0  # formate is absent
AMOUNTS[:4, 4] = 0  # the marker is in the treated alone
AMOUNTS[11] = 0, 1, 0, 0, 0  # acetate contaminates the blank
MARKER = nmr.Metabolite("Marker", (nmr.Multiplet.first_order(0.61, 3, ((1, 6.4),)),))


def spectra():
    rng, ppm = np.random.default_rng(1), np.arange(0.4, 8.7, 0.0005)
    compounds = [*for_spectrum(nmr.select_metabolites(NAMES), mhz=600, standard="TSP", ph=7), MARKER]
    signals = rng.normal(0, 1, (12, len(ppm)))
    for signal, amounts in zip(signals, AMOUNTS, strict=True):
        for compound, amount in zip(compounds, amounts, strict=True):
            for each in compound.multiplets:
                lines = each.position + rng.uniform(-0.003, 0.003) + np.array(each.offsets_hz) / 600
                signal += amount * 0.001 / np.pi / ((ppm[:, None] - lines) ** 2 + 0.001**2) @ each.areas
    return nmr.from_arrays(ppm, signals, mhz=600, names=[f"s{row}" for row in range(12)])


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    sheet = {"spectrum": [f"s{row}" for row in range(12)], "sample": [f"P {row}" for row in range(12)]}
    pd.DataFrame(sheet | {"group": ROLES, "sex": "NA", "title": "Dr"}).to_csv(
        folder / "sheet.csv", index=False
    )
    options = {"samples": folder / "sheet.csv", "metabolites": NAMES[:3], "align": "none", "jobs": 1}
    return lambda **more: nmr.fit(
        spectra(), out=folder / "out", resume=True, progress=False, **options, **more
    )


@pytest.fixture(scope="module")
def run(fit):
    return fit()


def test_verdicts_and_the_cells_that_they_concern(run):
    table = pd.read_csv(run.folder / "compounds.csv", index_col=0)
    assert list(table.verdict) == ["use", "do not use", "do not use"] == list(run.compounds.verdict)
    assert table.blank.Acetate == pytest.approx(1 / np.median(AMOUNTS[:8, 1]), rel=0.05)
    assert table.cv.Alanine < 0.03 and table.hmdb_id.Alanine == "HMDB0000161"
    cells = pd.read_csv(run.folder / "verdicts_wide.csv", index_col=0)
    assert cells.Alanine.s11.startswith("use|not detected") and cells.Formate.s0.startswith("do not use|not")


def test_the_sheets_names_and_other_columns_are_kept(run):
    row = run.samples.iloc[11]
    assert (row.sex, row.title_sheet, row.title, row.blank, row.metaboanalyst_name) == (
        "NA",
        "Dr",
        "",
        True,
        "P_11",
    )
    assert run.fits["P 3"].name == "s3"


def test_an_unlisted_compound_comes_back_linked_and_named(run):
    table = pd.read_csv(run.folder / "unknowns.csv", keep_default_na=False).sort_values("ppm")
    amide, table = table.unknown[table.ppm > 8], table[table.ppm < 8]
    assert list(table.ppm) == pytest.approx([0.61, 3.97, 7.56, 7.64, 7.84], abs=0.01)
    assert list(table.pattern) == ["d", "d", "t", "t", "d"]
    assert [each.split("|")[0] for each in table.candidates] == ["", *["Hippurate"] * 4]
    for row in table[1:].itertuples():
        assert {row.unknown, *row.linked.split("|")} == {*table.unknown[1:], *amide}
    marker, areas = table.iloc[0], table[list(run.fits)].to_numpy()
    assert (marker.linked, marker.detected, float(marker.j_hz)) == ("", 0.5, pytest.approx(6.4, abs=0.2))
    assert areas[0] == pytest.approx(3 * AMOUNTS[:, 4], rel=0.15, abs=0.1)
    assert areas[4] == pytest.approx(2 * AMOUNTS[:, 3], rel=0.15, abs=0.1)
    assert nmr.load_run(run.folder).unknowns.equals(run.unknowns)


def test_a_lipids_hump_is_called_broad_and_gets_no_candidate():
    ppm = np.arange(1.3, 2.3, 0.0005)
    lines = [(1.472, 0.001), (1.484, 0.001), (2.036, 0.012)]
    signal = sum(300 / (1 + ((ppm - centre) / width) ** 2) for centre, width in lines)
    noisy = nmr.from_arrays(ppm, signal + np.random.default_rng(0).normal(size=(2, len(ppm))), mhz=600)
    table = nmr.fit(noisy, metabolites="Alanine", align="none", jobs=1, progress=False).unknowns
    assert (table.pattern[0], table.candidates[0], table.ppm[0]) == (
        "br",
        "",
        pytest.approx(2.036, abs=0.002),
    )


def test_metabolights_own_reader_takes_the_assignment_file(run):
    reader = pytest.importorskip("metabolights_utils.isatab").Reader.get_assignment_file_reader()
    result = reader.read(run.folder / "maf.tsv", offset=0, limit=10)
    assert not [each for each in result.parser_report.messages if each.type.name in ("ERROR", "CRITICAL")]
    data = result.isa_table_file.table.data
    assert data["metabolite_identification"] == ["Alanine", "Acetate"]
    assert (data["database_identifier"][0], data["multiplicity"]) == ("CHEBI:16977", ["d|q", "s"])
    assert [float(cell) for cell in data["P 2"]] == pytest.approx(AMOUNTS[2, :2], rel=0.05)


def test_one_option_leaves_out_what_cannot_be_used(run, fit):
    kept = fit(min_verdict="use")
    for name, columns in (("concentrations_wide", 1), ("verdicts_wide", 1), ("metaboanalyst", 2)):
        assert list(pd.read_csv(run.folder / f"{name}.csv").columns[columns:]) == ["Alanine"]
    assert len(pd.read_csv(run.folder / "maf.tsv", sep="\t")) == 1 and list(kept.wide()) == ["Alanine"]
    assert len(kept.compounds) == kept.concentrations.metabolite.nunique() == 3
    fit()


@given(st.integers(0, 3), st.floats(3, 8), st.floats(0.05, 0.9))
def test_a_first_order_multiplet_is_told_from_a_stray_line(neighbours, coupling, stray):
    multiplet = nmr.Multiplet.first_order(0, 1, ((neighbours, coupling),))
    hz = np.array([*multiplet.offsets_hz, multiplet.offsets_hz[-1] + 2 * coupling + 19])
    heights = np.array([*multiplet.areas, stray * max(multiplet.areas)])
    lines = symmetric_with_tallest(hz, heights)
    pattern, couplings = pattern_of(hz[lines], heights[lines])
    assert pattern == "sdtq"[neighbours] and couplings == pytest.approx([coupling][:neighbours], abs=1e-4)
