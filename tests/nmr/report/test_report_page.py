"""The report in headless Chromium."""

from dataclasses import replace

import numpy as np
import pytest

from torch_mccavi.nmr.data import FitTask
from torch_mccavi.nmr.fitting import fit_tasks
from torch_mccavi.nmr.report import html
from torch_mccavi.nmr.report.html import ReportInfo, write_report
from torch_mccavi.nmr.report.info import ReportedSpectrum
from torch_mccavi.nmr.results import FLAG_ADVICE
from torch_mccavi.nmr.settings import ModelSettings
from torch_mccavi.nmr.simulation import simulate
from torch_mccavi.nmr.study.quality import Repeatability
from torch_mccavi.nmr.study.reference import Reference
from torch_mccavi.nmr.study.sheet import Sample
from torch_mccavi.nmr.study.verdicts import Verdict

# For each pixel column of the main plot, the first row in the blue of the metabolites' line, or -1.
TOPMOST_BLUE = """() => {
    const canvas = document.querySelector("canvas.spectrum"), { width, height } = canvas;
    const pixels = canvas.getContext("2d").getImageData(0, 0, width, height).data;
    return Array.from({ length: width }, (_, x) => {
        for (let y = 0; y < height; y++) {
            const [red, , blue, alpha] = pixels.subarray(4 * (y * width + x));
            if (alpha > 60 && blue - red > 50) return y;
        }
        return -1;
    });
}"""
PLOT_LEFT, PLOT_RIGHT = 58, 10


@pytest.fixture(scope="module")
def tab(browser):
    page = browser.new_page(viewport={"width": 1400, "height": 1000})
    page.set_default_timeout(30_000)
    trouble = []
    page.on("console", lambda message: message.type == "error" and trouble.append(message.text))
    page.on("pageerror", lambda error: trouble.append(str(error)))
    page.on("dialog", lambda dialog: (trouble.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda sent: sent.url.endswith("/report.html") or trouble.append(sent.url))
    return page, trouble


@pytest.fixture
def show(tab, tmp_path):
    """Opens a report of the fits. The test fails on any console error or any request but the file's own."""
    page, trouble = tab
    trouble.clear()

    def open_report(fits, view="", **info):
        path = tmp_path / "report.html"
        write_report(path, fits=iter(fits), info=ReportInfo(spectra=len(fits), **info))
        page.goto(f"{path.as_uri()}#{view}")
        page.wait_for_selector("nav a[aria-current]")
        return page

    yield open_report
    assert trouble == []


def rows(page, section):
    return page.locator(f"{section} tbody tr").evaluate_all(
        "rows => rows.map(row => [...row.cells].map(cell => cell.textContent.trim()))"
    )


def go(page, label):
    page.locator("nav a", has_text=label).click()
    page.locator("nav a[aria-current]", has_text=label).wait_for()
    settle(page)


def unfold(page, *headings):
    for heading in headings:
        page.locator("summary", has_text=heading).click()
    settle(page)


def settle(page):
    page.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")


def visible_ppm(page):
    settle(page)
    return [float(page.get_by_label(f"{side} end in ppm").input_value()) for side in ("Left", "Right")]


def type_range(page, left, right):
    for side, value in (("Left", left), ("Right", right)):
        page.get_by_label(f"{side} end in ppm").fill(str(value))
        page.keyboard.press("Enter")


def tallest_column(page):
    tops = np.array(page.evaluate(TOPMOST_BLUE), float)
    return np.where(tops < 0, np.inf, tops).argmin(), len(tops)


def in_millimolar(fit):
    scale = np.nan if fit.name == "no TSP" else 0.01
    amounts = [
        replace(result, mean=result.mean * scale, lower=result.lower * scale, upper=result.upper * scale)
        for result in fit.concentrations
    ]
    return ReportedSpectrum(fit, [amounts])


def test_the_first_page_names_trouble_and_every_value_sorts_and_filters(show, make_fit):
    fits = [make_fit("S1"), make_fit("S2", flagged=["Alanine"]), replace(make_fit("S10"), converged=False)]
    page = show(fits, failures=[("S4", "1r is cut short")])
    assert rows(page, ".needs-a-look") == [["S4", "not fitted1r is cut short"], ["S10", "not converged"]]
    go(page, "Study")
    page.locator(".outliers th button", has_text="Spectrum").click()
    assert [row[0] for row in rows(page, ".outliers")] == ["S1", "S2", "S10"]
    unfold(page, "Every value")
    page.locator(".results th button", has_text="Area").click()
    assert [row[2] for row in rows(page, ".results")][::3] == ["300", "100", "20.0", "< 2.50", "–"]
    page.get_by_label("Filter the values").fill("s2 LACT")
    assert [row[:2] for row in rows(page, ".results")] == [["S2", "Lactate"]]
    page.get_by_label("Filter the values").fill("")
    page.get_by_label("Kind of value").select_option("Flagged")
    assert rows(page, ".results") == [["S2", "Alanine", "20.0", "18 – 22", "", "poor fit"]]
    page.locator(".results td a", has_text="S2").click()
    page.wait_for_selector("tr.chosen")
    left, right = visible_ppm(page)
    assert 1.55 > left > 1.49 and 1.47 > right > 1.41
    assert page.get_by_label("Choose a spectrum").input_value() == "S2"


def test_a_long_queue_puts_the_doubtful_first_and_grows_as_it_is_gone_through(show, make_fit):
    fits = [make_fit(f"S{k}", points=200, flagged=["Alanine"] * (k == 110)) for k in range(120)]
    page = show(fits, "metabolite/2")
    assert [row[0] for row in rows(page, ".queue")] == ["S110", *(f"S{k}" for k in range(99))]
    page.keyboard.press("ArrowDown")
    assert page.locator(".in-hand h2").inner_text() == "S0" and not page.get_by_label("Accept").count()
    page.locator(".queue .scroll").evaluate("box => box.scrollTop = box.scrollHeight")
    page.locator(".queue td", has_text="S119").wait_for()


def test_dragging_zooms_to_the_ppm_under_the_pointer(show, make_fit):
    page = show([make_fit()], "spectrum")
    assert visible_ppm(page) == pytest.approx([3.3, 1.1], abs=0.002)
    type_range(page, 1.5, 1.1)
    box = page.locator("canvas.spectrum").bounding_box()
    start, width = box["x"] + PLOT_LEFT, box["width"] - PLOT_LEFT - PLOT_RIGHT
    page.mouse.move(start + 0.25 * width, box["y"] + 100)
    page.mouse.down()
    page.mouse.move(start + 0.5 * width, box["y"] + 100)
    page.mouse.up()
    assert visible_ppm(page) == pytest.approx([1.4, 1.3], abs=0.002)
    page.keyboard.press("+")
    assert visible_ppm(page) == pytest.approx([1.375, 1.325], abs=0.002)
    page.keyboard.press("ArrowLeft")
    assert visible_ppm(page) == pytest.approx([1.385, 1.335], abs=0.002)
    page.locator("canvas.spectrum").dblclick()
    assert visible_ppm(page) == pytest.approx([3.3, 1.1], abs=0.002)


def test_a_peak_is_drawn_at_its_ppm_falling_to_the_right(show, make_fit):
    page = show([make_fit()], "spectrum")
    type_range(page, 3.12, 3.02)
    column, width = tallest_column(page)
    assert (column - PLOT_LEFT) / (width - PLOT_LEFT - PLOT_RIGHT) == pytest.approx(0.8, abs=0.01)
    page.locator("canvas.spectrum").click(position={"x": int(column), "y": 100})
    assert page.locator("tr.chosen a").inner_text() == "Creatinine"


def test_no_line_crosses_a_gap(show, make_fit):
    page = show([make_fit()], "spectrum")
    settle(page)
    drawn = np.array(page.evaluate(TOPMOST_BLUE))[PLOT_LEFT + 2 : -PLOT_RIGHT - 2] >= 0
    blank = np.flatnonzero(~drawn)
    assert len(blank) >= 5
    assert blank / len(drawn) == pytest.approx(0.4 / 0.9, abs=0.015)


def test_close_ups_come_largest_first_with_bounds_for_the_undetected(show, make_fit):
    page = show([make_fit()], "spectrum")
    order = ["Creatinine", "Lactate", "Alanine", "Acetate"]
    assert page.locator("canvas").count() == 1
    unfold(page, "Close-ups", "Convergence")
    assert page.locator(".close-ups h3").all_inner_texts() == order
    assert page.locator(".convergence h3").all_inner_texts() == ["Noise sd", *order]
    assert page.locator(".close-ups canvas").count() == 5
    assert [row[:3] for row in rows(page, ".amounts")[3:]] == [
        ["Acetate", "< 2.50", "not detected"],
        ["Formate", "–", "outside the regions"],
    ]
    page.locator(".close-ups a.plot").nth(1).click()
    page.wait_for_selector("tr.chosen")
    assert np.mean(visible_ppm(page)) == pytest.approx(3.04, abs=0.002)


def test_millimolar_comes_first_and_a_spectrum_without_its_reference_says_so(show, make_fit):
    page = show([in_millimolar(make_fit(name)) for name in ("S1", "no TSP")], reference=Reference("TSP", 0.5))
    go(page, "Study")
    unfold(page, "Every value")
    page.get_by_label("Filter the values").fill("creatinine")
    assert [row[2:4] for row in rows(page, ".results")] == [["3.00", "2.7 – 3.3"], ["not available", ""]]
    page.get_by_label("Units").select_option("Area per proton")
    page.locator(".results th", has_text="Area/proton").wait_for()
    assert [row[2] for row in rows(page, ".results")] == ["300", "300"]


def test_names_stay_text_in_every_view(show, make_fit):
    names = [
        "</script><script>alert(1)</script>",
        "<!--<script>",
        "<img src=x onerror=alert(2)>",
        "__proto__",
    ]
    compounds = [(name, 100.0 - k, True, ((1.2 + k / 10, (0.0,)),)) for k, name in enumerate(names)]
    text = names[0] + " $digest &amp; \u2028 β"
    fits = [make_fit(name, compounds=compounds) for name in names]
    page = show(
        fits, title=text, failures=[(text, text)], notices=[text], library=text, versions={text: text}
    )
    assert page.locator("h1").text_content() == text
    assert rows(page, ".needs-a-look") == [[text, f"not fitted{text}"]]
    assert page.locator(".notices li").text_content() == text
    assert [row[0] for row in rows(page, ".verdicts")] == names
    for label, folded in (("Spectra", "Close-ups"), ("Compounds", "Side by side")):
        go(page, label)
        unfold(page, folded)
        page.locator(".close-ups h3").first.wait_for()
        assert page.locator(".close-ups h3").all_text_contents() == names
    go(page, "Methods")
    assert text in page.locator(".methods").text_content()
    assert page.locator("img, main script").count() == 0


@pytest.mark.parametrize("scale", [1e-9, 1e12])
def test_the_page_unpacks_the_curves_that_were_written(show, make_fit, scale):
    fit = make_fit()
    names = ("data", "metabolite_fit", "wavelet_fit", "noise_sd", "noise_trace", "concentration_trace")
    fit = replace(fit, **{name: getattr(fit, name) * scale for name in names})
    curves = show([fit]).evaluate(
        """async () => {
            const { ppm, data, fitted, wavelets, multiplets, traces } = await source.whole(spectra[0]);
            const all = [ppm, data, fitted, wavelets, multiplets[0].curve, traces.amounts[2]];
            return all.map(values => Array.from(values));
        }"""
    )
    np.testing.assert_allclose(curves[0], fit.ppm, atol=1e-6, rtol=0)
    for unpacked, written in zip(curves[1:4], (fit.data, fit.metabolite_fit, fit.wavelet_fit), strict=True):
        np.testing.assert_allclose(unpacked, written, atol=fit.noise_sd / 20, rtol=0)
    np.testing.assert_allclose(curves[4], fit.multiplets[0].curve, atol=fit.multiplets[0].curve.max() / 500)
    np.testing.assert_allclose(curves[5], fit.concentration_trace[:, 2], rtol=1e-3)


def test_a_thinned_spectrum_says_so_and_keeps_its_peaks(show, make_fit, monkeypatch):
    monkeypatch.setattr(html, "BUDGET_BYTES", 300_000)
    fit = make_fit(points=65_536)
    page = show([fit], "spectrum")
    assert f"of {len(fit.ppm):,} points" in page.get_by_text("Thinned to").inner_text()
    tallest = page.evaluate("async () => Math.max(...(await source.whole(spectra[0])).data)")
    assert tallest == pytest.approx(fit.data.max(), abs=fit.noise_sd / 20)


def test_a_fit_that_went_wrong_is_still_shown(show, make_fit):
    fit = make_fit()
    broken = replace(
        fit,
        concentrations=(replace(fit.concentrations[0], upper=np.inf), *fit.concentrations[1:]),
        multiplets=(*fit.multiplets[:-1], replace(fit.multiplets[-1], curve=np.empty(0), width_hz=np.nan)),
        wavelet_fit=np.full(len(fit.ppm), np.nan),
        noise_sd=np.nan,
        concentration_trace=fit.concentration_trace[:1],
        noise_trace=fit.noise_trace[:1],
    )
    page = show([broken], "spectrum/99/99")
    unfold(page, "Close-ups", "Convergence")
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    assert rows(page, ".amounts")[2][:3] == ["Alanine", "20.0", "18.0 – ∞"]


def test_a_run_with_no_fit_names_its_failures(show):
    page = show([], "spectrum", failures=[("S1", "all zero")])
    assert page.locator("nav a").all_inner_texts() == ["Summary", "Methods"]
    assert rows(page, ".needs-a-look") == [["S1", "not fittedall zero"]]


def test_a_real_fit_shows_the_simulated_truth(show):
    simulation = simulate(kind="clean", seed=1, regions=[(1.44, 1.52), (3.0, 3.09)])
    task = FitTask(simulation.spectra[0], simulation.metabolites, simulation.regions)
    page = show(fit_tasks([task], ModelSettings(device="cpu")), "spectrum")
    unfold(page, "Close-ups")
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    truth = dict(zip((entry.name for entry in simulation.metabolites), simulation.truth[0], strict=True))
    shown = {name.rstrip("!"): float(value) for name, value, *_ in rows(page, ".amounts") if value != "–"}
    assert shown == pytest.approx({name: truth[name] for name in ("Alanine", "Creatinine")}, rel=0.05)
    assert page.locator(".close-ups canvas").count() == 2


def test_the_study_page_has_outliers_cvs_and_groups_and_keeps_names_as_text(show, make_fit):
    hostile = "<img src=x onerror=alert(1)>"

    def spectrum(number):
        fit = make_fit(f"S{number}", compounds=[("Alanine", 10.0 * number, True, ((1.48, (0.0,)),))])
        facts = {"outlier": ("broad lines",) if number == 4 else (), "explained": 0.5}
        return ReportedSpectrum(fit, sample=Sample(hostile, hostile if number > 3 else "A"), facts=facts)

    cv = Repeatability(hostile, "Alanine", 3, 2, 1.0, 0.25)
    page = show([spectrum(number) for number in range(1, 6)], "study", repeatability=[cv])
    assert rows(page, ".outliers")[0] == ["S4", hostile, hostile, "broad lines", "1", "0", "1.40", "50%"]
    unfold(page, "CV over", "Amounts by group")
    assert rows(page, ".replicates") == [["Alanine", "67%", "25% in 2"]]
    assert rows(page, ".groups") == [["Alanine", "45.0", "20.0 ±50%"]]
    page.locator(".groups a").click()
    unfold(page, "By group")
    page.locator(".by-group canvas").wait_for()
    settle(page)


def test_verdicts_rivals_and_the_sheets_columns_are_shown_as_text(show, make_fit):
    fit, markup = make_fit(flagged=["Alanine"]), "<b>x</b>"
    doubted = replace(fit.concentrations[0], rival="Lactate", rival_ppm=1.48, rival_amount=5.0)
    fit = replace(fit, concentrations=(doubted, *fit.concentrations[1:]))
    figures = dict.fromkeys(("q_value", "detected", "flagged", "cv", "uncertainty", "drift", "median"), 0.5)
    verdicts = [
        Verdict(metabolite=each.metabolite, verdict="check", reason=markup, blank=np.nan, **figures)
        for each in fit.concentrations
    ]
    spectrum = ReportedSpectrum(fit, sample=Sample(other=(("batch", markup),)), by_hand={"Creatinine"})
    for view, texts in {
        "summary": ["5 to check", markup],
        "study": ["batch", markup],
        "metabolite/2": ["would then have 25%", FLAG_ADVICE["poor fit"], "Rival: Lactate, 1.330 ppm"],
        "metabolite/3": ["set by hand"],
    }.items():
        page = show([spectrum], view, verdicts=verdicts)
        for text in texts:
            page.locator("main").get_by_text(text).first.wait_for()


def test_a_compounds_page_overlays_its_multiplets_and_marks_the_stray(show, make_fit):
    def fit(number):
        moved = 3.2 + (0.02 if number == 5 else 0.0002 * number)
        return make_fit(
            f"S{number}", compounds=[("Creatinine", 9.0, True, ((3.04, (0.0,)), (moved, (0.0,))))]
        )

    fits = [fit(number) for number in range(8)]
    for each in fits:
        object.__setattr__(each.multiplets[1], "expected_ppm", 3.2)
    page = show(fits, "metabolite/1")
    page.locator(".overlay canvas").last.scroll_into_view_if_needed()
    assert rows(page, ".queue")[0][::2] == ["S5", "strayed"]
    assert page.locator(".overlay p").all_inner_texts() == ["Strays: S5 at 3.220", ""]
    settle(page)
    orange = """canvases => canvases.map(canvas => {
        const pixels = canvas.getContext("2d").getImageData(0, 0, canvas.width, 40).data;
        return pixels.some((red, i) => i % 4 === 0 && red > 200 && pixels[i + 2] < 50);
    })"""
    assert page.locator(".overlay canvas").evaluate_all(orange) == [True, False]
    page.keyboard.press("ArrowDown")
    page.locator(".overlay p a").click()
    page.locator(".in-hand figcaption", has_text="3.220 ppm").wait_for()
