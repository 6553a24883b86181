import csv
import io
import math
from pathlib import PureWindowsPath

import pytest
from hypothesis import given
from hypothesis import strategies as st

from torch_mccavi.nmr.job.output.escaping import file_stems, line


@pytest.mark.parametrize("name", ["=1+1", "+A1", "-A1", "@SUM(A1)", " =1", "\tx", "-1+1", "＝1"])
def test_formulas_become_text(name):
    assert next(csv.reader([line([name])])) == ["'" + name]


def test_ordinary_names_and_negative_numbers_are_untouched():
    cells = ["L-Lactic acid", "(+)-Catechin", "a=b", "<script>", "-80", -1.5e-7, True, math.nan]
    assert line(cells) == "L-Lactic acid,(+)-Catechin,a=b,<script>,-80,-1.5e-07,true,\n"
    assert line(["1,2-Propanediol", math.nan], "\t", "NA") == "1,2-Propanediol\tNA\n"


@given(st.lists(st.text('ab=+-@,;"\t\r\n 1é'), min_size=2, max_size=4), st.sampled_from(",\t"))
def test_any_names_come_back_in_their_own_cells(names, separator):
    (cells,) = csv.reader(io.StringIO(line(names, separator), newline=""), delimiter=separator)
    assert [cell.replace("'", "") for cell in cells] == names
    for split_at in ",;\t":
        rows = csv.reader(io.StringIO(line(["a", *names], separator), newline=""), delimiter=split_at)
        assert not any(cell.lstrip().startswith(("=", "@")) for row in rows for cell in row)


def test_a_formula_after_a_semicolon_becomes_text():
    assert line(["x", "a;=1+1", "a;b", "-", "+/+"]) == """x,"a;'=1+1","a;b",-,'+/+\n"""


def test_file_names_stay_close_to_the_names():
    names = ["S 1 (2)", "échantillon", "../../x", "a/b", "a_b", "A_B", "nul", "", "x\udcff"]
    expected = ["S 1 (2)", "échantillon", "_._.._x", "a_b", "a_b_5", "A_B_6", "_nul", "_", "x_"]
    assert file_stems(names) == expected


@given(
    st.lists(
        st.text(max_size=300) | st.sampled_from(["..", "CON", "con.txt", "é" * 300, "a", "A"]), max_size=8
    )
)
def test_file_names_are_distinct_and_plain(names):
    stems = file_stems(names)
    assert len({stem.casefold() for stem in stems}) == len(names)
    for stem in stems:
        assert PureWindowsPath(stem).name == stem
        assert not set(stem) & set('<>:"/\\|?*\0\n')
        assert not stem.startswith((".", "-"))
        assert 0 < len(stem.encode()) < 200
