from contextlib import suppress

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torch_mccavi import InputError
from torch_mccavi.nmr.io import Acquisition, SpectrumSource
from torch_mccavi.nmr.study.dilution import read_dilutions
from torch_mccavi.nmr.study.sheet import Sample, read_sheet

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

    def read_text(text, encoding="utf-8"):
        path.write_bytes(text if isinstance(text, bytes) else text.encode(encoding))
        return read_sheet(path, SOURCES)

    return read_text


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8-sig"),
        (CLEAN.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        ("Sample sheet;;\n\n" + CLEAN.replace(",", ";").replace(".", ",") + ";;;;\n", "utf-8"),
        (
            "Type,Dilution (v/v),Class,Sample ID,File\n,90%,treated,Jörg,RACK_10\nQC,2x,NA,pool,rack\\20",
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
    samples, (note,) = read("sample,group\njörg,A\nrack_30,A\n007,a\n")
    assert {name: each.group for name, each in samples.items()} == {"rack_10": "A", "007": "A"}
    assert "rack_30 (line 3)" in note


@pytest.mark.parametrize(
    ("heading", "cells", "labels"),
    [
        ("replicate of", ("1", "1", "2"), ["1", "1", "2"]),
        ("replicate", ("pool", "Pool", ""), ["pool", "pool", ""]),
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
