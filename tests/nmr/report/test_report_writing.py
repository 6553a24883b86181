import subprocess
import sys
import weakref
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torch_mccavi.errors import MCCAVIError
from torch_mccavi.nmr.report import html
from torch_mccavi.nmr.report.html import ReportInfo, write_report
from torch_mccavi.nmr.report.layout import close_ups, region_starts
from torch_mccavi.nmr.report.methods import Tally, methods_paragraph
from torch_mccavi.nmr.report.thinning import choose_points
from torch_mccavi.nmr.settings import ModelSettings
from torch_mccavi.nmr.study.reference import Reference


def paragraph(fits, **info):
    tally = Tally()
    for fit in fits:
        tally.add(fit)
    return methods_paragraph(ReportInfo(spectra=len(fits), **info), tally)


def test_fits_are_let_go_as_they_are_written(make_fit, tmp_path):
    alive, counts = weakref.WeakSet(), []

    def fits():
        for _ in range(10):
            fit = make_fit()
            alive.add(fit)
            counts.append(len(alive))
            yield fit

    write_report(tmp_path / "report.html", fits=fits(), info=ReportInfo(spectra=10))
    assert len(counts) == 10
    assert max(counts) <= 2


def test_the_file_keeps_to_its_budget_and_uses_it(make_fit, tmp_path, monkeypatch):
    monkeypatch.setattr(html, "BUDGET_BYTES", 600_000)
    write_report(tmp_path / "report.html", fits=[make_fit(points=65_536)] * 8, info=ReportInfo(spectra=8))
    assert 300_000 < (tmp_path / "report.html").stat().st_size <= 600_000


def test_a_failure_halfway_leaves_the_old_report(make_fit, tmp_path):
    def fits():
        yield make_fit()
        raise MCCAVIError("damaged")

    path = tmp_path / "report.html"
    path.write_text("old")
    with pytest.raises(MCCAVIError, match="damaged"):
        write_report(path, fits=fits(), info=ReportInfo(spectra=2))
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_writing_needs_no_heavy_library():
    code = (
        "import sys, torch_mccavi.nmr.report.html;"
        "print(sorted({'matplotlib', 'pandas', 'torch', 'numba', 'scipy'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@given(count=st.integers(20, 3000), spike=st.integers(0, 4900), misfit=st.integers(0, 4900))
def test_thinning_keeps_spikes_misfits_and_the_ends_of_regions(make_fit, count, spike, misfit):
    fit = make_fit(points=5000)
    fit.data[spike] += 1e6
    fit.wavelet_fit[spike] += 1e6
    fit.wavelet_fit[misfit] += 1e4
    kept = choose_points(fit, count)
    gap = np.searchsorted(fit.ppm, 2.0)
    assert len(kept) == count
    assert (np.diff(kept) > 0).all()
    assert {0, gap - 1, gap, len(fit.ppm) - 1, spike, misfit, fit.data.argmin()} <= set(kept)


def test_thinning_keeps_every_point_of_a_small_multiplets_top(make_fit):
    fit = make_fit(points=20_000)
    alanine = fit.multiplets[0]
    top = alanine.first_point + np.flatnonzero(alanine.curve > alanine.curve.max() / 4)
    assert set(top) <= set(choose_points(fit, 2000))


@pytest.mark.parametrize(
    ("ppm", "starts"),
    [
        ([1.0], []),
        ([1.0, 1.001, 1.002, 2.0, 3.0, 3.001], [3, 4]),
        (np.round(np.arange(1, 1.1, 0.0014), 3), []),
    ],
)
def test_regions_are_found_from_the_axis_even_if_it_was_rounded(ppm, starts):
    assert region_starts(np.array(ppm)).tolist() == starts


def test_a_small_peak_on_a_hump_beside_a_giant_fills_its_close_up(make_fit):
    compounds = [("small", 5.0, True, ((1.3, (0.0,)),)), ("giant", 200.0, True, ((1.315, (0.0,)),))]
    fit = make_fit(compounds=compounds)
    fit = replace(fit, data=fit.data + 1e5, wavelet_fit=fit.wavelet_fit + 1e5)
    (frame,) = close_ups(fit, "small")
    height = frame.multiplet.curve.max()
    assert frame.low_ppm < 1.297 < 1.315 < frame.high_ppm
    assert frame.bottom < frame.baseline < frame.baseline + height < frame.top
    assert height > 0.15 * (frame.top - frame.bottom)


def test_methods_follow_the_run(make_fit):
    plain = paragraph([make_fit()])
    assert "4 metabolites in 1 ¹H NMR spectrum" in plain
    assert "between 1.10 and 3.30 ppm" in plain
    assert all(part in plain for part in ("MC-CAVI", "40 iterations", "search", "learned", "rival"))
    assert not any(word in plain for word in ("mM", "referenced", "seed", "could not"))

    full = paragraph(
        [make_fit(), replace(make_fit(), converged=False)],
        settings=ModelSettings(method="nuts", chains=2, draws=300),
        seed=7,
        versions={"torch_mccavi": "9.9"},
        failures=[("S3", "all zero")],
        aligned_on="DSS at 0 ppm",
        reference=Reference("DSS", 0.25),
    )
    for part in ("9.9", "No-U-Turn", "seed 7", "1 of 2 fits", "1 further", "DSS at 0 ppm", "DSS at 0.25 mM"):
        assert part in full
    assert "2 chains of 300 draws" in full
    assert not any(word in full for word in ("MC-CAVI", "rival"))

    literal = paragraph([make_fit()], settings=ModelSettings(start="paper", templates="paper"))
    assert "Lorentzian" in literal
    assert not any(word in literal for word in ("search", "learned", "rival"))
