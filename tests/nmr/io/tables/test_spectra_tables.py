import pickle
import tracemalloc

import numpy as np
import openpyxl
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.io import InputWarning, from_arrays, open_spectra
from torch_mccavi.nmr.io.files import limits
from torch_mccavi.nmr.io.tables import spectra as spectra_table

PPM = np.round(np.linspace(0.4, -0.19, 60), 4)
VALUES = np.round(np.random.default_rng(0).normal(0, 3000, (3, 60)), 2)
NAMES = ["rat 1", "=1+1", "<script>"]


def cells(layout="columns", names=NAMES):
    rows = [["ppm", *PPM.tolist()], *([name, *row] for name, row in zip(names, VALUES.tolist(), strict=True))]
    return rows if layout == "rows" else [list(row) for row in zip(*rows, strict=True)]


def write(path, rows, delimiter=",", decimal=".", end="\n", encoding="utf-8", number="{}"):
    def text(cell):
        if isinstance(cell, str):
            return f'"{cell}"' if delimiter == " " else cell
        return number.format(cell).translate(str.maketrans(",.", ".," if decimal == "," else ",."))

    path.write_bytes("".join(delimiter.join(map(text, row)) + end for row in rows).encode(encoding))
    return path


def assert_clean(sources, names=NAMES):
    assert [source.name for source in sources] == names
    for source, values in zip(sources, VALUES, strict=True):
        spectrum = source.load()
        assert_array_equal(spectrum.ppm, PPM[::-1])
        assert_array_equal(spectrum.intensity, values[::-1])


@pytest.mark.parametrize("layout", ["columns", "rows"])
@given(
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", " .", " ,", "|."]),
    end=st.sampled_from(["\n", "\r", "\r\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    title=st.booleans(),
    trailing=st.booleans(),
    grouped=st.booleans(),
)
def test_any_way_of_saving_gives_the_same(
    tmp_path_factory, layout, marks, end, encoding, title, trailing, grouped
):
    rows = cells(layout)
    if title:
        rows = [["Study 7"], [], *rows[:2], ["", ""], *rows[2:], ["End of export"]]
    if trailing:
        rows = [[*row, ""] for row in rows]
    number = "{:,}" if grouped and marks != ",." else "{}"
    path = write(tmp_path_factory.mktemp("t") / "a.txt", rows, *marks, end, encoding, number)
    assert_clean(open_spectra(path, mhz=600))


@pytest.mark.parametrize("layout", ["columns", "rows"])
def test_workbook(tmp_path, layout):
    book = openpyxl.Workbook()
    book.active.append(["Notes come first"])
    sheet = book.create_sheet("data")
    for row in [["Title"], [], *cells(layout, ["a", 'b "c"', "d"])]:
        sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    assert_clean(open_spectra(tmp_path / "a.xlsx", mhz=600), ["a", 'b "c"', "d"])


@pytest.mark.parametrize("layout", ["columns", "rows"])
def test_numbered_samples_are_not_an_axis(tmp_path, layout):
    frame = pd.DataFrame(np.tile(VALUES, (10, 1)), index=range(1, 31), columns=PPM)
    (frame if layout == "rows" else frame.T).to_csv(tmp_path / "a.csv")
    sources = open_spectra(tmp_path / "a.csv", mhz=600)
    assert_clean(sources[:3], ["1", "2", "3"])
    assert len(sources) == 30


def test_tables_from_pandas_and_r(tmp_path):
    pd.DataFrame({"ppm": PPM, **dict(zip(NAMES, VALUES, strict=True))}).to_csv(tmp_path / "index.csv")
    assert_clean(open_spectra(tmp_path / "index.csv", mhz=600))
    rows = cells("rows")
    rows[0] = [f"X{value}".replace("-", ".") for value in PPM]
    assert_clean(open_spectra(write(tmp_path / "r.txt", rows, " "), mhz=600))
    rows = [[row[0], "Group" if k == 0 else "control", *row[1:]] for k, row in enumerate(cells("rows"))]
    assert_clean(open_spectra(write(tmp_path / "group.csv", rows), mhz=600))


def test_no_header_and_rising_axis(tmp_path):
    assert_clean(open_spectra(write(tmp_path / "a.csv", cells()[:0:-1]), mhz=600), ["a_1", "a_2", "a_3"])


@pytest.mark.parametrize(
    "change",
    [
        lambda rows: [["2020", "6", "12"], ["Frequency", 600.13], ["Unit", "ppm"], *rows],
        lambda rows: [rows[0], ["(ppm)", "a.u.", "a.u.", "a.u."], *rows[1:]],
        lambda rows: [rows[0], ["-"] * 4, *rows[1:]],
        lambda rows: [["Sample", *NAMES], ["Label", "0", "1", "1"], *rows[1:]],
        lambda rows: [["# ppm", *NAMES], *rows[1:]],
        lambda rows: [[*row[1:], row[0]] for row in rows],
        lambda rows: [["", "", *row[:2], "", *row[2:]] for row in rows],
    ],
    ids=["numbers in titles", "units", "no units", "groups", "numpy", "ppm last", "blank columns"],
)
def test_headers_and_margins(tmp_path, change):
    assert_clean(open_spectra(write(tmp_path / "a.csv", change(cells())), mhz=600))


def test_export_with_index_intensity_hz_and_ppm(tmp_path):
    rows = [[k + 1, VALUES[0, k], ppm * 600, ppm] for k, ppm in enumerate(PPM)]
    (source,) = open_spectra(write(tmp_path / "a.txt", [["A title"], *rows], ", "), mhz=600)
    assert_array_equal(source.load().intensity, VALUES[0, ::-1])
    assert_array_equal(source.load().ppm, PPM[::-1])


def test_column_of_remarks(tmp_path):
    rows = [[*row, "note" if k < 2 else ""] for k, row in enumerate(cells())]
    with pytest.warns(InputWarning, match="'note' holds text"):
        assert_clean(open_spectra(write(tmp_path / "a.csv", rows), mhz=600))


@pytest.mark.parametrize("layout", ["columns", "rows"])
@pytest.mark.parametrize("bad", ["NaN", "", "inf", "#DIV/0!", "about 3"])
def test_a_bad_intensity_spoils_one_spectrum(tmp_path, layout, bad):
    rows = cells(layout)
    rows[2][2] = bad
    first, second, third = open_spectra(write(tmp_path / "a.csv", rows), mhz=600)
    with pytest.raises(InputError, match=r"a\.csv, line 3.* 0\.39 ppm"):
        second.load()
    assert_array_equal(third.load().intensity, VALUES[2, ::-1])
    assert len({source.fingerprint() for source in (first, second, third)}) == 3


@pytest.mark.parametrize("layout", ["columns", "rows"])
@pytest.mark.parametrize("bad", ["NaN", "#DIV/0!", "about 0.4"])
@pytest.mark.parametrize("point", [1, 30, 60])
def test_a_bad_ppm_value_is_never_skipped(tmp_path, layout, bad, point):
    rows = cells(layout)
    rows[0 if layout == "rows" else point][point if layout == "rows" else 0] = bad
    with pytest.raises(InputError, match="the ppm value is"):
        open_spectra(write(tmp_path / "a.csv", rows), mhz=600)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda rows: [*rows, rows[5]], "more than once"),
        (lambda rows: [*rows[:9], rows[9][:2], *rows[10:]], "line 10: malformed row"),
        (lambda rows: [*rows[:9], [*rows[9], 1.0], *rows[10:]], "line 10: malformed row"),
        (lambda rows: rows[:4], "at least 16"),
        (lambda rows: [rows[0], *([row[0] * 6000, *row[1:]] for row in rows[1:])], "Is it Hz"),
        (lambda rows: [[*row, *row] for row in rows], "several ppm columns"),
        (lambda rows: [row[1:] for row in rows], "no ppm axis"),
        (lambda rows: [["Time (s)", *NAMES], *rows[1:]], "raw FID"),
        (lambda rows: [], "is empty"),
    ],
)
def test_faults_of_the_whole_table(tmp_path, change, cause):
    with pytest.raises(InputError, match=cause):
        open_spectra(write(tmp_path / "a.csv", change(cells())), mhz=600)


def test_frequency_is_needed(tmp_path):
    path = write(tmp_path / "a.csv", cells())
    with pytest.raises(InputError, match="--mhz"):
        open_spectra(path)
    with pytest.raises(InputError, match="10 to 3,000 MHz"):
        open_spectra(path, mhz=600e6)


def test_limits(tmp_path, monkeypatch):
    path = write(tmp_path / "a.csv", cells())
    for name, cause in [("SPECTRA", "2 spectra"), ("POINTS", "2 points"), ("TABLE_BYTES", "over the limit")]:
        with monkeypatch.context() as patch:
            patch.setattr(limits, name, 2)
            with pytest.raises(InputError, match=cause):
                open_spectra(path, mhz=600)


def test_blocks_join_up_and_sources_pickle(tmp_path, monkeypatch):
    monkeypatch.setattr(spectra_table, "_BLOCK_CHARACTERS", 900)
    sources = open_spectra(write(tmp_path / "a.csv", cells()), mhz=600)
    (tmp_path / "a.csv").unlink()
    assert_clean(sources)
    assert_clean([pickle.loads(pickle.dumps(source)) for source in sources])


def test_numbers_are_not_kept_in_memory(tmp_path):
    table = np.column_stack([np.linspace(0, 9, 2000), np.random.default_rng(0).integers(1, 99, (2000, 200))])
    np.savetxt(tmp_path / "a.txt", table, "%g")
    tracemalloc.start()
    sources = open_spectra(tmp_path / "a.txt", mhz=600)
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert kept < table.nbytes / 8
    assert_array_equal(sources[-1].load().intensity, table[:, -1])


def test_folder_of_tables_is_named_by_file(tmp_path):
    for name, values in zip(["s2", "s10", "t"], VALUES, strict=True):
        write(tmp_path / f"{name}.csv", [["ppm", "intensity"], *zip(PPM, values, strict=True)])
    (tmp_path / "results/store").mkdir(parents=True)
    (tmp_path / "results/run.json").write_text("{}")
    write(tmp_path / "results/fit.csv", cells())
    assert_clean(open_spectra(tmp_path, mhz=600), ["s2", "s10", "t"])


def test_arrays():
    frame = pd.DataFrame(VALUES, index=NAMES)
    for intensity in (VALUES, VALUES.T, VALUES.tolist(), torch.tensor(VALUES, requires_grad=True)):
        assert_clean(from_arrays(PPM, intensity, mhz=600, names=NAMES))
    assert_clean(from_arrays(PPM, frame, mhz=600))
    assert_clean(open_spectra([source.load() for source in from_arrays(PPM, frame.T, mhz=600)]))


@pytest.mark.parametrize(
    ("intensity", "cause"),
    [
        (VALUES[:, 1:], "shape"),
        (VALUES * 1j, "complex"),
        (np.zeros(60), "all zero"),
        (np.where(PPM == 0.3, np.nan, 1), r"NaN.*0\.3000 ppm"),
        (["a"] * 60, "not an array of numbers"),
    ],
)
def test_bad_arrays(intensity, cause):
    with pytest.raises(InputError, match=cause):
        from_arrays(PPM, intensity, mhz=600)[0].load()


@pytest.mark.parametrize("layout", ["columns", "rows"])
@pytest.mark.parametrize("name", ["Total", "SUM:", "imaginary"])
def test_a_total_or_an_imaginary_part_is_no_spectrum(tmp_path, layout, name):
    rows = [*cells("rows"), [name, *VALUES.sum(0).tolist()]]
    path = write(tmp_path / "a.csv", rows if layout == "rows" else zip(*rows, strict=True))
    with pytest.warns(InputWarning, match=f"'{name}' is not read"):
        assert_clean(open_spectra(path, mhz=600))


def test_totals_under_the_columns(tmp_path):
    path = write(tmp_path / "a.csv", [*cells(), ["Total", *VALUES.sum(1).tolist()]])
    with pytest.warns(InputWarning, match="line 62: the totals"):
        assert_clean(open_spectra(path, mhz=600))


def test_rows_keep_their_names_after_blank_columns(tmp_path):
    assert_clean(open_spectra(write(tmp_path / "a.csv", [["", "", *row] for row in cells("rows")]), mhz=600))


def test_few_rows_between_a_title_and_a_remark(tmp_path):
    rows = [["Study 7"], *cells("rows"), ["End of export"]]
    assert_clean(open_spectra(write(tmp_path / "a.txt", rows, "\t"), mhz=600))


@pytest.mark.parametrize("layout", ["columns", "rows"])
@pytest.mark.parametrize("blank", ["", "NA", "nan"])
def test_blank_cells_where_water_was_cut_out(tmp_path, layout, blank):
    rows = cells("rows")
    for row in rows[1:]:
        row[21:31] = [blank] * 10
    rows[3][45] = blank
    path = write(tmp_path / "a.csv", rows if layout == "rows" else zip(*rows, strict=True))
    with pytest.warns(InputWarning, match="0.11 to 0.20 ppm are taken as cut out"):
        sources = open_spectra(path, mhz=600)
    assert_array_equal(sources[0].load().intensity[::-1], np.r_[VALUES[0, :20], np.zeros(10), VALUES[0, 30:]])
    with pytest.raises(InputError, match=r"line (4|46).*at -0.04 ppm"):
        sources[2].load()


@pytest.mark.parametrize(("number", "decimal"), [("{}", "."), ("{}", ","), ("{}-1.5E3i", ".")])
def test_topspin_export(tmp_path, number, decimal):
    head = (
        "# File created = today\n#\n# LEFT = 0.4 ppm. RIGHT = -0.19 ppm.\n# SIZE = 60 ( = number of points)\n"
    )
    lines = [number.format(value).replace(".", decimal) + "\n" for value in VALUES[0]]
    (tmp_path / "rat.txt").write_text(head + "".join(lines))
    (source,) = open_spectra(tmp_path, mhz=600)
    assert source.name == "rat"
    assert source.load().ppm == pytest.approx(PPM[::-1])
    assert_array_equal(source.load().intensity, VALUES[0, ::-1])
    (tmp_path / "rat.txt").write_text(head + "".join(lines[:-1]))
    with pytest.raises(InputError, match="holds 59 points, but its SIZE is 60"):
        open_spectra(tmp_path, mhz=600)


def test_like_columns_of_several_files_are_named_after_them(tmp_path):
    paths = [write(tmp_path / f"{name}.csv", cells(names=["a", "b", name])) for name in ("x", "y")]
    assert [each.name for each in open_spectra(paths, mhz=600)] == ["x_a", "x_b", "x", "y_a", "y_b", "y"]


@pytest.mark.parametrize(("digits", "header"), [("%.6g", "ppm,a"), ("%.4f", ""), ("%.3f", "ppm,a")])
@pytest.mark.parametrize("order", [1, -1])
def test_an_axis_rounded_until_it_repeats(tmp_path, digits, header, order):
    ppm = np.delete(np.arange(9.9, 10.1, 0.00007), np.s_[500:900])
    intensity = np.random.default_rng(0).normal(size=ppm.size)
    table = np.c_[ppm, intensity][::order]
    np.savetxt(tmp_path / "a.csv", table, [digits, "%.17g"], ",", header=header, comments="")
    spectrum = open_spectra(tmp_path / "a.csv", mhz=800)[0].load()
    assert_array_equal(spectrum.intensity, intensity)
    assert np.abs(spectrum.ppm - ppm).max() < 0.00007


@given(st.floats(0.02, 0.97), st.floats(-1, 11), st.sampled_from([3, 4]))
def test_any_rounded_axis_comes_back(share, start, decimals):
    ppm = start + np.arange(4000) * share * 10.0**-decimals
    (source,) = from_arrays(ppm.round(decimals), np.arange(4000.0), mhz=600)
    assert np.abs(source.load().ppm - ppm).max() < 0.51 * 10.0**-decimals


def test_rows_that_stand_twice_are_no_rounding():
    twice = np.sort(np.r_[np.arange(60), 10, 30, 50])
    with pytest.raises(InputError, match="more than once"):
        from_arrays(PPM[twice], VALUES[0, twice], mhz=600)[0].load()


@pytest.mark.parametrize(
    "label", ["Bin.{0:.2f}", "B{2}", "{0:.2f}-{1:.2f}", "{1:.2f} .. {0:.2f}", "({0:.2f},{1:.2f}]"]
)
@pytest.mark.parametrize("layout", ["columns", "rows"])
def test_a_bucket_table_is_named_as_one(tmp_path, label, layout):
    labels = [
        label.format(low, low + 0.04, f"{low:.2f}".replace(".", "_")) for low in 0.5 + 0.04 * np.arange(60)
    ]
    rows = [["sample", *labels], *cells("rows")[1:]]
    path = write(tmp_path / "a.txt", rows if layout == "rows" else zip(*rows, strict=True), "\t")
    with pytest.raises(InputError, match="is a bucket table"):
        open_spectra(path, mhz=600)
