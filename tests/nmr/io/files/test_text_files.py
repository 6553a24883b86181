import pytest
from hypothesis import given
from hypothesis import strategies as st

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.io import InputWarning, parse_selection, read_name_list, read_text, read_toml
from torch_mccavi.nmr.io.files import limits
from torch_mccavi.nmr.io.files.delimited import read_table
from torch_mccavi.nmr.io.files.names import unique_names
from torch_mccavi.nmr.io.files.numbers import to_number


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_unicode_text_reads_alike(tmp_path, encoding, end):
    (tmp_path / "a").write_bytes(f"β-alanine{end}Müller{end}".encode(encoding))
    assert read_text(tmp_path / "a") == "β-alanine\nMüller\n"


def test_western_code_page_is_read_and_announced(tmp_path):
    (tmp_path / "a").write_bytes("one\nMüller 5 µM".encode("cp1252"))
    with pytest.warns(InputWarning, match="line 2.*Müller"):
        assert read_text(tmp_path / "a") == "one\nMüller 5 µM"


@pytest.mark.parametrize(("text", "encoding"), [("Лактат", "cp1251"), ("乳酸", "gbk"), ("β-Ala", "cp932")])
def test_other_code_pages_are_refused(tmp_path, text, encoding):
    (tmp_path / "a").write_bytes(text.encode(encoding))
    with pytest.raises(InputError, match=r"line 1.*UTF-8"):
        read_text(tmp_path / "a")


def test_what_is_not_a_small_text_file_is_refused(tmp_path):
    (tmp_path / "binary").write_bytes(bytes(range(256)))
    with (tmp_path / "large").open("wb") as stream:
        stream.truncate(limits.TEXT_BYTES + 1)
    for name, cause in [("binary", "not a text"), ("large", "limit of 64 MB"), ("absent", "no such file")]:
        with pytest.raises(InputError, match=f"{name}: .*{cause}"):
            read_text(tmp_path / name)


def test_toml_as_typed(tmp_path):
    (tmp_path / "a").write_text("[Model]\nMax-Rate = 0,25\nFast = True\nname = “x”\nn = [1,2]\n", "utf-16")
    expected = {"model": {"max_rate": 0.25, "fast": True, "name": "x", "n": [1, 2]}}
    assert read_toml(tmp_path / "a", fold_keys=True) == expected


@pytest.mark.parametrize(("text", "cause"), [("a = 1\nn = 1,000", "line 2.*1,000"), ("a=1\nA=2", "twice")])
def test_ambiguous_toml_is_refused(tmp_path, text, cause):
    (tmp_path / "a").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_toml(tmp_path / "a", fold_keys=True)


@pytest.mark.parametrize(
    "text",
    [
        "Lactate\r%Valine\r 1,2-Propanediol \r",
        'Lactate;;\n;;\n"1,2-Propanediol";;\nLACTATE;;\n',
        "My list\nMetabolite\nLactate\n1,2-Propanediol",
        'No.,Name,Remark\n1,Lactate,high\n2,"1,2-Propanediol",',
    ],
)
def test_name_lists(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    assert read_name_list(tmp_path / "a.csv") == ["Lactate", "1,2-Propanediol"]


def test_a_spreadsheet_error_is_no_comment(tmp_path):
    (tmp_path / "a.csv").write_text("y\n# remark\n1\n#DIV/0!\n#N/A\n")
    _, rows = read_table(tmp_path / "a.csv", lambda cells: cells == ["y"], "y")
    assert [row.cell(0) for row in rows] == ["1", "#DIV/0!", "#N/A"]


def test_a_title_is_dropped_but_a_misspelt_name_is_not(tmp_path):
    (tmp_path / "a.csv").write_text("Study 12 of June\n\nLactate\nValine\n")
    with pytest.warns(InputWarning, match="title"):
        assert read_name_list(tmp_path / "a.csv", ["Lactate", "Valine"]) == ["Lactate", "Valine"]
    (tmp_path / "a.csv").write_text("Lactat\n\nValine\n")
    assert read_name_list(tmp_path / "a.csv", ["Lactate", "Valine"]) == ["Lactat", "Valine"]


@given(st.floats(-1e12, 1e12))
def test_numbers_in_both_conventions(value):
    english = f"{value:,.3f}"
    assert to_number(english, ".") == to_number(english.translate(str.maketrans(",.", ".,")), ",")
    assert to_number(english, ".") == float(f"{value:.3f}")


@given(st.lists(st.sampled_from(["A", "B", "A (2)", "A (3)", "A (2) (2)"])))
def test_unique_names_keep_each_first_name(names):
    unique = unique_names(names)
    assert len(set(unique)) == len(names)
    assert all(unique[names.index(name)] == name for name in names)


def test_selection():
    assert parse_selection(" 4 - 3, 1;1", 5) == (0, 2, 3)
    for text, cause in [("0", "no spectrum 0"), ("2-6", "no spectrum 6"), ("a", "cannot"), ("", "cannot")]:
        with pytest.raises(InputError, match=cause):
            parse_selection(text, 5)


@pytest.mark.parametrize("separator", [",", ", ", ";", "\t"])
def test_list_with_remarks_and_no_header(tmp_path, separator):
    names = ["Alanine", "1,2-Propanediol", "N,N-Dimethylglycine", "PC(16:0,18:1)", "cis,cis-Muconate", "Urea"]
    remarks = ["sure", "2-fold up, in rats", "", "lipid", "3", ""]
    lines = (name + separator + remark for name, remark in zip(names, remarks, strict=True))
    (tmp_path / "a.csv").write_text("\n".join(lines))
    with pytest.warns(InputWarning, match="'sure' is taken for a remark"):
        assert read_name_list(tmp_path / "a.csv") == names


def test_a_second_name_on_a_line_is_no_remark(tmp_path):
    (tmp_path / "a.csv").write_text("Glucose, alpha\nAlanine, Lactate\n")
    with pytest.raises(InputError, match=r"line 2.*one name on each line"):
        read_name_list(tmp_path / "a.csv", ["Alanine", "Lactate", "Glucose, alpha"])


def test_a_cell_with_line_breaks_stays_in_its_row(tmp_path):
    (tmp_path / "a.csv").write_text('name,note,dose\na,"one\ntwo ""b""\n",1\nb,5" tube,2\nc,3" tube,3\n')
    _, rows = read_table(tmp_path / "a.csv", lambda cells: "dose" in cells, "")
    assert [row.cells for row in rows[:2]] == [("a", 'one two "b"', "1"), ("b", '5" tube', "2")]
    assert rows[2].place.endswith("line 6")
