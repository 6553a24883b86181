from contextlib import suppress

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torch_mccavi import InputError
from torch_mccavi.nmr.io import Acquisition, SpectrumSource
from torch_mccavi.nmr.io.files.delimited import read_table
from torch_mccavi.nmr.study.dilution import read_dilutions
from torch_mccavi.nmr.study.matching import SpectrumFinder
from torch_mccavi.nmr.study.sheet import Sample, completed, read_sheet

SOURCES = [
    SpectrumSource(name, name, path, None, Acquisition(path=path, experiment=number, title=title))
    for name, path, number, title in (
        ("rack_10", "/data/rack/10", 10, "Jörg"),
        ("rack_20", "/data/rack/20", 20, ""),
        ("007", "/data/007/10", 10, ""),
    )
]
CLEAN = "spectrum,sample,group,dilution,qc\nrack_10,Jörg,treated,0.9,no\nrack_20,pool,,0.5,yes\n"
EXPECTED = {
    "rack_10": Sample("Jörg", "treated", False, "", 0.9),
    "rack_20": Sample("pool", "", True, "QC", 0.5),
}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("sheet") / "sheet.csv"

    def read_text(text, encoding="utf-8", sources=SOURCES):
        path.write_bytes(text if isinstance(text, bytes) else text.encode(encoding))
        return read_sheet(path, sources)

    return read_text


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8-sig"),
        (
            "Experiment,urine\nSample run order\n# spectrum,group\n" + CLEAN + "#007,old,treated,1,no\n",
            "utf-8",
        ),
        (CLEAN.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        ("Sample sheet;;\n\n" + CLEAN.replace(",", ";").replace(".", ",") + ";;;;\n", "utf-8"),
        (
            "QC,Dilution (v/v),Class,Sample ID,File\n,90%,treated,Jörg,RACK_10\nQC,2x,NA,pool,rack\\20",
            "utf-8",
        ),
    ],
)
def test_a_sheet_as_people_save_it(read, text, encoding):
    assert read(text, encoding) == (EXPECTED, [])


def test_a_workbook_with_numbers_for_names(tmp_path):
    book = openpyxl.Workbook()
    for row in (["My study"], [], ["Spectrum", "Dilution", "QC"], [7, 0.9, True], [20, 1, False]):
        book.active.append(row)
    book.save(tmp_path / "sheet.xlsx")
    samples, _ = read_sheet(tmp_path / "sheet.xlsx", SOURCES)
    assert samples == {"007": Sample("", "", True, "QC", 0.9), "rack_20": Sample(dilution=1)}


def test_a_row_finds_its_spectrum_by_title_and_a_row_without_one_is_named(read):
    samples, (note,) = read("sample,group\njörg,A\nrack_30,A\n007,A\n")
    assert {name: each.group for name, each in samples.items()} == {"rack_10": "A", "007": "A"}
    assert "rack_30 (line 3)" in note


@pytest.mark.parametrize(
    ("heading", "cells", "labels"),
    [
        ("replicate of", ("1", "1", "2"), ["1", "1", "2"]),
        ("replicate", ("pool", "pool", ""), ["pool", "pool", ""]),
        ("replicate", ("yes", "yes", "no"), ["G", "G", ""]),
        ("replicate", ("1", "2", "3"), ["", "", ""]),
        ("sample", ("a", "b", "a"), ["a", "", "a"]),
    ],
)
def test_replicates(read, heading, cells, labels):
    rows = "".join(f"{source.name},G,{cell}\n" for source, cell in zip(SOURCES, cells, strict=True))
    samples, notes = read(f"spectrum,group,{heading}\n{rows}")
    assert [each.replicate_of for each in samples.values()] == labels
    assert bool(notes) == (not any(labels))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,2", "no header row"),
        ("spectrum,group\nother,A", "no row matches a spectrum. The spectra are rack_10"),
        ("spectrum,group\n10,A", "line 2: '10' could be rack_10, 007"),
        ("spectrum,group\n007,A\n7,B", "line 3: 007 has another row, on line 2"),
        ("spectrum,group,Group\n007,A,B", "two columns are headed"),
        ("spectrum,dilution\n007,1,5", "line 2: has 3 cells"),
        ("spectrum,dilution\n007,0.9\nrack_10,2", "line 3: the dilution 2 is above 1"),
        ("spectrum,dilution\n007,9:1", "sample to buffer or sample to total"),
        ("spectrum,qc\n007,perhaps", "line 2: qc must be yes or no"),
    ],
)
def test_what_is_unclear_is_refused_with_its_place(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.filterwarnings("ignore::torch_mccavi.nmr.InputWarning")
@given(st.lists(st.tuples(st.integers(0, len(CLEAN)), st.integers(0, 9), st.binary(max_size=4)), max_size=4))
def test_a_damaged_sheet_is_read_or_refused(read, damage):
    content = CLEAN.encode()
    for start, length, junk in damage:
        content = content[:start] + junk + content[start + length :]
    with suppress(InputError):
        assert read(content)[0].keys() <= {each.name for each in SOURCES}


@pytest.mark.parametrize("text", ["0.5", "0,5", "50 %", "300/600", "2x", "×2", "2-fold", "2"])
def test_spellings_of_half(text):
    shares, notes = read_dilutions([("here", text)])
    assert shares == [0.5] and bool(notes) == (text == "2")


@pytest.mark.parametrize("text", ["0", "-1", "1/0", "-1/-2", "nan", "1e9", "half", "x", "%"])
def test_dilutions_that_cannot_be(text):
    with pytest.raises(InputError, match="here: cannot read the dilution"):
        read_dilutions([("here", text)])


def spectra(*paths, **recorded):
    """Each is name=path, or a name."""
    pairs = [each.split("=") if "=" in each else (each, f"/data/{each}.csv") for each in paths]
    return [
        SpectrumSource(name, name, path, None, Acquisition(path=path, **recorded)) for name, path in pairs
    ]


ABCD = spectra(*"abcd")


def column(read, heading, cells, field, also=("", "")):
    rows = "".join(f"{name},{cell}{also[1]}\n" for name, cell in zip("abcd", cells, strict=True))
    samples, notes = read(f"spectrum,{heading}{also[0]}\n{rows}", sources=ABCD)
    return [getattr(each, field) for each in samples.values()], " ".join(notes)


def workbook(path, **tabs):
    book = openpyxl.Workbook()
    for title, rows in tabs.items():
        tab = book.create_sheet(title)
        for row in rows:
            tab.append(row.split(",") if isinstance(row, str) else row)
    book.save(path / "sheet.xlsx")
    return path / "sheet.xlsx"


def test_the_tab_is_chosen_by_its_headers_and_rivals_are_named(tmp_path):
    design = ["spectrum,group", "a,control"]
    others = {"buffer": ["name,grams", ["TSP", 0.05], ["NaCl", 0.9]], "weights": ["sample,g", ["a", 20.5]]}
    samples, (note,) = read_sheet(workbook(tmp_path, **others, form=design[:1], final=design), ABCD)
    assert samples["a"].group == "control" and "'final', not 'weights'" in note
    with pytest.raises(InputError, match="the tabs 'final', 'draft' could each be"):
        read_sheet(workbook(tmp_path, final=design, draft=["spectrum,group", "a,treated"]), ABCD)


@pytest.mark.parametrize(
    ("labels", "note"),
    [
        (["-", "+", "None", "null"], ""),
        (["AA", "Aa", "aa", "aa"], "'AA' and 'Aa' and 'aa'"),
        (["NA"] * 4, "NA is"),
    ],
)
def test_labels_are_kept_as_typed(read, labels, note):
    groups, said = column(read, "group", labels, "group")
    assert groups == labels and note in said and bool(note) == bool(said)


@pytest.mark.parametrize("design", ["group", "time_point", "Visit"])
def test_one_subject_in_two_conditions_is_no_replicate(read, design):
    labels, said = column(read, f"id,{design}", ["P1,pre", "P1,pre", "P1,post", "P2,post"], "replicate_of")
    assert labels == ["P1 (pre)", "P1 (pre)", "", ""] and "P1 differ" in said


def test_replicates_may_differ_in_other_columns_which_are_kept(read):
    cells = ["P1,1,F", "P1,2,F", "P2,1,-", "P3,2"]
    assert column(read, "id,batch,sex", cells, "replicate_of")[0] == ["P1", "P1", "", ""]
    assert column(read, "id,batch,sex", cells, "other")[0][2:] == [
        (("batch", "1"), ("sex", "-")),
        (("batch", "2"), ("sex", "")),
    ]


@pytest.mark.parametrize("heading", ["group", "Sample type", "sample", "QC"])
def test_qcs_and_blanks_as_labs_write_them(read, heading):
    cells = ["QC_01", "Pooled QC", "Extraction blank 2", "no"]
    assert column(read, heading, cells, "is_blank")[0] == [False, False, True, False]
    assert column(read, heading, cells, "replicate_of")[0] == ["QC", "QC", "", ""]


@pytest.mark.parametrize(
    ("cells", "order"),
    [
        (["4", "#2", "1.0", ""], [4, 2, 1, None]),
        (["2026-03-02 09:00", "2026-03-01 14:30", "2026/03/01 08:00", "NA"], [3, 2, 1, None]),
        (["01/02/2026", "02/01/2026", "", ""], [None] * 4),
    ],
)
def test_run_order(read, cells, order):
    found, said = column(read, "Injection order", cells, "run_order")
    assert found == order and ("line 2" in said) == (not any(order))


def test_files_and_names_fill_in_for_a_sheet():
    sources = [*spectra("QC1", time=50.0), *spectra("blank", time=10.0), *spectra("pool1")]
    samples, (note,) = completed({}, sources)
    assert list(samples.values()) == [
        Sample(is_qc=True, replicate_of="QC", run_order=2),
        Sample(is_blank=True, run_order=1),
        Sample(),
    ]
    assert "QC1, blank" in note
    assert completed({"pool1": Sample(run_order=7)}, sources)[0]["QC1"].run_order is None


def test_a_ph_is_the_users_but_not_in_a_copy_of_samples_csv(read):
    phs, said = column(read, "pH", ["7.4", '"3,2"', "74", ""], "ph")
    assert phs == [7.4, 3.2, None, None] and "c ('74')" in said
    samples, _ = read("spectrum,group,source,pulse_program,ph,sex\na,'-/-,x,y,7.1,F\n", sources=ABCD)
    assert samples["a"] == Sample(group="-/-", other=(("sex", "F"),))


def test_a_hash_may_start_a_name_or_the_header(read):
    samples, notes = read("#SampleID,spectrum\n#1,a\n#B2,b\n#old,c\nnew,c\n# gone,d\n", sources=ABCD)
    assert [each.name for each in samples.values()] == ["#1", "#B2", "new"] and not notes


TREE = spectra(
    "x=/lab/x.zip/x/10", "y_10=/lab/y/10", "y_11=/lab/y/11", "b1_A=/lab/b1/A.dx", "b2_A=/lab/b2/A.dx"
)


@pytest.mark.parametrize(
    ("cell", "names"),
    [
        ("FILES/x.zip", ["x"]),
        ("FILES/RAW_FILES/y.tar.gz/11/fid", ["y_11"]),
        (r"D:\nmr\Y\10\pdata\1\1r", ["y_10"]),
        ("/Volumes/old/b2/A.dx", ["b2_A"]),
        ("b1", ["b1_A"]),
        ("y/", ["y_10", "y_11"]),
        ("x.nmrML", ["x"]),
        (r"D:\nmr\z\11", []),
    ],
)
def test_archives_folders_and_paths_from_another_machine(cell, names):
    match = SpectrumFinder(TREE).match(cell, "here")
    assert list(match.names if match else []) == names


def test_the_closest_path_counts_and_a_folder_may_have_its_number_beside_it(read):
    samples, (note,) = read("path,group\nD:/b0/A.dx,old\nD:/b1/A.dx,new\n", sources=TREE[3:4])
    assert samples["b1_A"].group == "new" and "b0/A.dx (line 2)" in note
    samples, _ = read("folder,expno,group\ny,11,B\ny,10,A\n", sources=TREE)
    assert {name: each.group for name, each in samples.items()} == {"y_10": "A", "y_11": "B"}


def test_a_number_is_the_experiments_and_a_heading_may_mean_something_else(read):
    rack = spectra("r_10=/2026/10/r/10", "r_20=/2026/10/r/20")
    assert SpectrumFinder(rack).find("10", "here") == "r_10"
    samples, _ = read("sample,experiment\nr_20,diet\n", sources=rack)
    assert samples == {"r_20": Sample("r_20", other=(("experiment", "diet"),))}


def test_a_sample_name_finds_its_spectrum():
    finder = SpectrumFinder(ABCD, {"a": "b", "b": "Rat 2", "c": "pool", "d": "pool"})
    assert [finder.find(cell, "here") for cell in ("rat 2", "b")] == ["b", "b"]
    with pytest.raises(InputError, match="could be c, d"):
        finder.find("pool", "here")


def test_a_metabolights_assay_table_with_its_studys_factor(tmp_path):
    head = "Sample Name,Protocol REF,Parameter Value[Sample pH],Label,Protocol REF,Derived Spectral Data File"
    rows = [f"{head},Free Induction Decay Data File"]
    rows += [
        f"{name},Extraction,7.4,1H,NMR,all.zip,FILES/{file}"
        for name, file in (("S1", "x.zip"), ("S2", "b1.zip"))
    ]
    (tmp_path / "a_study.txt").write_text("\n".join(rows).replace(",", "\t"))
    (tmp_path / "s_study.txt").write_text("Sample Name\tFactor Value[Diet]\nS2\tfat\nS1\tlean\n")
    samples, _ = read_sheet(tmp_path / "a_study.txt", TREE)
    found = {name: (each.name, each.group, each.ph) for name, each in samples.items()}
    assert found == {"x": ("S1", "lean", None), "b1_A": ("S2", "fat", None)}
    assert dict(samples["x"].other)["Protocol REF (2)"] == "NMR"


def test_the_limit_on_rows_stops_the_reading(tmp_path):
    (tmp_path / "a.csv").write_bytes(b"y\n" + b"1\n" * 500 + "текст".encode("cp1251"))  # refused if reached
    with pytest.raises(InputError, match="limit of 10 rows"):
        read_table(tmp_path / "a.csv", lambda cells: cells == ["y"], "y", most_rows=10)
