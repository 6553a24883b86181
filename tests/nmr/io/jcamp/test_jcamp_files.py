import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.io import InputWarning, open_spectra
from torch_mccavi.nmr.io.jcamp.values import decode_ordinates

TABLE = "##XYDATA=(X++(Y..Y))\n0 1 2 3 4 5 6 7 8 9 10 $$ a comment\n0 11 12 13 14 15 16 17 18 19 20"


def block(table=TABLE, **changes):
    records = {
        "TITLE": "test",
        "JCAMP-DX": "5.01",
        "DATA TYPE": "NMR Spectrum",
        ".OBSERVE FREQUENCY": 400,
        ".OBSERVE NUCLEUS": "^1H",
        "XUNITS": "Hz",
        "YFACTOR": 0.5,
        "FIRSTX": 760,
        "LASTX": 0,
        "NPOINTS": 20,
    } | changes
    return "".join(f"##{key}= {value}\n" for key, value in records.items()) + table + "\n##END=\n"


def load(tmp_path, text):
    (tmp_path / "a.jdx").write_text(text)
    return open_spectra(tmp_path / "a.jdx")[0].load()


@pytest.mark.parametrize(
    "table",
    [
        "1 10 12 14 14 14\n6 -3 0 5.0E+01",
        "1+10+12+14+14+14\n6-3+0+50",
        "1A0A2A4U\n6c@E0",
        "1A0KT%T\n5A4j7LN0\n8E0",
    ],
)
def test_each_form_of_compression(table):
    assert decode_ordinates(table, 8, "a").tolist() == [10, 12, 14, 14, 14, -3, 0, 50]


@given(st.lists(st.integers(-(10**9), 10**9), min_size=2, max_size=30))
def test_differences_round_trip(values):
    def letter(value, positive, negative):
        digits = str(abs(value))
        return (negative if value < 0 else positive)[int(digits[0])] + digits[1:]

    lines = [
        "1"
        + letter(values[k], "@ABCDEFGHI", "@abcdefghi")
        + "".join(letter(step, "%JKLMNOPQR", "%jklmnopqr") for step in np.diff(values[k : k + 5]))
        for k in range(0, len(values), 4)
    ]
    assert decode_ordinates("\n".join(lines), len(values), "a").tolist() == values


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("1AJJ\n3DJ", "check value"),
        ("1AJ", "holds 2 points"),
        ("1As999999999", "more points"),
        ("1A!", "'!'"),
    ],
)
def test_damaged_data(table, cause):
    with pytest.raises(InputError, match=cause):
        decode_ordinates(table, 4, "a")


@pytest.mark.parametrize(
    ("changes", "highest"),
    [
        ({}, 1.9),
        ({".SHIFT REFERENCE": "(INTERNAL, TSP, 18, 0.0)"}, 1.7),
        ({"$OFFSET": 9.0}, 9.0),
        ({"$OFFSET": 9.0, "FIRSTX": 560, "LASTX": -200}, 1.4),
        ({"XUNITS": "PPM", "FIRSTX": 3.9, "LASTX": 2}, 3.9),
    ],
)
def test_axis(tmp_path, changes, highest):
    spectrum = load(tmp_path, block(**changes))
    assert_allclose(spectrum.ppm, np.linspace(highest - 1.9, highest, 20), atol=1e-12)
    assert_allclose(spectrum.intensity, np.arange(20, 0, -1) / 2)


def test_points_in_a_linked_file(tmp_path):
    points = "##XYPOINTS=(XY..XY)\n" + "; ".join(f"{40 * k}, {k * k}" for k in range(20))
    text = "##TITLE=all\n##DATA TYPE=LINK\n" + block(**{"DATA TYPE": "NMR FID"}) + block(points) + "##END="
    spectrum = load(tmp_path, text)
    assert_allclose(spectrum.intensity, 50 * spectrum.ppm**2)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"DATA TYPE": "NMR FID"}, "raw FID"),
        ({"DATA TYPE": "nD NMR SPECTRUM"}, "2D"),
        ({"DATA TYPE": "INFRARED SPECTRUM"}, "infrared"),
        ({"DATA TYPE": "NMR PEAK TABLE"}, "table of peaks"),
        ({".OBSERVE NUCLEUS": "^19F"}, "19F"),
        ({".OBSERVE FREQUENCY": ""}, "--mhz"),
        ({"NPOINTS": 10**12}, "limit"),
    ],
)
def test_refusals(tmp_path, changes, cause):
    with pytest.raises(InputError, match=cause):
        load(tmp_path, block(**changes))


def test_unlike_bruker_scales_are_announced(tmp_path):
    for exponent in (1, 2):
        (tmp_path / f"{exponent}.dx").write_text(block(**{"$NC_proc": exponent}))
    with pytest.warns(InputWarning, match="NC_proc"):
        assert len(open_spectra(tmp_path)) == 2


@pytest.mark.parametrize(
    ("name", "points", "ends", "tallest"),
    [
        ("aspirin-1h.dx", 32768, (15.47866 - 4789.12587 / 300.13, 15.47866), 440519097),
        ("jeol-1h.dx", 16384, (-1953.61275 / 399.784494, 6037.90727 / 399.784494), 55.40175),
    ],
)
def test_real_spectra_agree_with_their_headers(shared_data, name, points, ends, tallest):
    spectrum = open_spectra(shared_data / "jcamp" / name)[0].load()
    assert spectrum.ppm.size == points
    assert_allclose([*spectrum.ppm[[0, -1]], spectrum.intensity.max()], [*ends, tallest], rtol=1e-5)


def test_real_carbon_spectrum_is_refused(shared_data):
    with pytest.raises(InputError, match="is a 13C"):
        open_spectra(shared_data / "jcamp/rutin-13c.jdx")


def test_a_count_one_too_high_is_forgiven_only_if_the_axis_agrees(tmp_path):
    assert_allclose(load(tmp_path, block(NPOINTS=21, DELTAX=-40)).ppm, np.linspace(0, 1.9, 20))
    for changes in ({"DELTAX": -38}, {}):
        with pytest.raises(InputError, match="holds 20 points, but declares 21"):
            load(tmp_path, block(NPOINTS=21, **changes))


def test_an_evenly_sampled_peak_table_is_a_spectrum(tmp_path):
    def peaks(positions):
        table = "##PEAK TABLE=(XY..XY)\n" + "".join(f"{x}, {x / 2}\n" for x in positions)
        return block(table, **{"DATA TYPE": "NMR PEAK TABLE"})

    spectrum = load(tmp_path, peaks(range(0, 800, 40)))
    assert_allclose(spectrum.intensity, 100 * spectrum.ppm)
    with pytest.raises(InputError, match="table of peaks"):
        load(tmp_path, peaks(np.arange(20) ** 2))
    assert load(tmp_path, block("##PEAK TABLE=(XY..XY)\n1, 2\n" + TABLE)).intensity.max() == 10
