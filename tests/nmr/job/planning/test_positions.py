from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nmr.job.samples import watch_fits

from torch_mccavi import InputError, nmr
from torch_mccavi.nmr.job.planning.inputs import make_plan
from torch_mccavi.nmr.job.planning.options import gather_options

X = nmr.Metabolite("X", (nmr.Multiplet.first_order(2.0, 1, (), 0.03),))
PAIR = nmr.Metabolite("Pair", tuple(nmr.Multiplet.first_order(ppm, 1) for ppm in (2.50, 2.54)))
HEADER = "spectrum,metabolite,expected ppm,ppm\n"


def spectra():
    """X's own peak has area 3 and lies out of its reach. An unlisted one of 10 sits in its place."""
    ppm = np.arange(1.6, 2.8, 0.0005)
    peaks = 0.001 / np.pi / ((ppm[:, None] - [2.002, 2.2]) ** 2 + 0.001**2) @ [10, 3]
    noise = np.random.default_rng(0).normal(0, 2, (2, ppm.size))
    return nmr.from_arrays(ppm, peaks + noise, mhz=600, names=["A", "B"])


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path, sources = tmp_path_factory.mktemp("positions") / "positions.csv", spectra()

    def read_text(text, **given):
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        options = gather_options(None, {"positions": path, "align": "none"} | given)
        return make_plan(sources, options, [X, PAIR])

    return read_text


def test_a_fixed_position_decides_the_assignment_and_resume_refits_only_its_spectrum(tmp_path, monkeypatch):
    options = {"out": tmp_path / "out", "metabolites": [X], "align": "none", "jobs": 1, "resume": True}
    assert list(nmr.fit(spectra(), **options).wide()["X"]) == pytest.approx([10, 10], rel=0.03)
    (tmp_path / "fix.csv").write_text(HEADER + "B,x,2.000,2.201\n")
    calls = watch_fits(monkeypatch)
    run = nmr.fit(spectra(), positions=tmp_path / "fix.csv", **options)
    assert list(run.wide()["X"]) == pytest.approx([10, 3], rel=0.03) and calls == [["B"]]
    assert run.shifts.fitted_ppm[1] == pytest.approx(2.2, abs=2e-4)


@pytest.mark.filterwarnings("ignore::torch_mccavi.nmr.InputWarning")
def test_corrections_last_until_they_are_undone(tmp_path, monkeypatch):
    def fit(rows=None, **given):
        (tmp_path / "fix.csv").write_text(HEADER + (rows or ""))
        options = {"metabolites": [X], "positions": rows and tmp_path / "fix.csv"} | given
        run = nmr.fit(spectra(), out=tmp_path / "out", align="none", jobs=1, resume=True, **options)
        rows = run.concentrations.query("metabolite == 'X'")
        return [(round(area), mark) for area, mark in zip(rows["mean"], rows.review, strict=True)]

    moved, free = (3, "set by hand"), (10, "")
    assert fit("*,X,2,2.2", spectra=1) == [moved]
    assert fit() == [moved, moved]  # a later spectrum too
    assert fit("A,X,2.2,auto") == [free, moved]  # shifts.csv now expects it at 2.2
    assert any("stay as they are (1)" in each for each in nmr.load_run(tmp_path / "out").notices)
    assert fit(metabolites=[PAIR]) == [] and fit(metabolites=[X, PAIR]) == [free, moved]
    calls = watch_fits(monkeypatch)
    assert fit("A,X,2.001,2.2\n*,X,2,auto") == [moved, free] and calls == [["B"]]
    assert fit(spectra=2) == [free] and fit() == [moved, free] and len(calls) == 1


def test_a_spectrums_own_row_comes_before_the_one_for_all(read):
    text = "Spectrum;Compound;Expected_ppm;PPM\nb;Pair;2,54;2,56\n*;Pair;2,535;2,55\n"
    plan = read(text)
    placed = [
        [each.position for each in plan.prepare(index)[0].metabolites[1].multiplets] for index in (0, 1)
    ]
    assert placed == [[2.5, 2.55], [2.5, 2.56]]
    assert [each.ppm for each in read(text, spectra=1).positions_of("A")] == [2.55]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("C,X,2,2.1", "line 2: there is no spectrum 'C'"),
        ("A,Pairs,2,2.1", "Did you mean 'Pair'"),
        ("A,Pair,2.52,2.5", "does not single out.*2.500, 2.540"),
        ("A,X,2.3,2.3", "does not single out"),
        ("A,X,2,2010", "too far"),
        ("A,X,2,", "ppm must be a number"),
        ("A,X,2,2,01", "has 5 cells"),
        ("A,X,2,2.1\nA,X,2,2.2", "line 3: an earlier row"),
    ],
)
def test_a_row_that_cannot_be_followed_is_refused(read, rows, message):
    with pytest.raises(InputError, match=message):
        read(HEADER + rows)


@pytest.mark.filterwarnings("ignore::torch_mccavi.nmr.InputWarning")
@given(st.lists(st.tuples(st.integers(0, 60), st.integers(0, 9), st.binary(max_size=4)), max_size=3))
def test_a_damaged_file_is_read_or_refused(read, damage):
    content = (HEADER + "A,X,2,2.1\nB,Pair,2.5,2.49\n").encode()
    for start, length, junk in damage:
        content = content[:start] + junk + content[start + length :]
    with suppress(InputError):
        assert all(1 < each.ppm < 4 for own in read(content).positions.values() for each in own)
