"""`mccavi review` as a user meets it: the real command, in headless Chromium."""

import re
import subprocess

import pandas as pd
import pytest
from nmr.job.samples import start_python
from nmr.review.small_study import AMOUNTS, STRAY_PPM, write_study

MARKUP = "<img src=x onerror=alert(1)>"


@pytest.fixture
def serve(browser, tmp_path):
    servers, trouble = [], []
    page = browser.new_page(viewport={"width": 1366, "height": 768})
    page.set_default_timeout(300_000)  # the first fit may have to compile
    page.on("pageerror", lambda error: trouble.append(str(error)))
    page.on("dialog", lambda dialog: (trouble.append(dialog.message), dialog.dismiss()))
    page.on(
        "request",
        lambda sent: sent.url.startswith(("http://127.0.0.1:", "blob:")) or trouble.append(sent.url),
    )

    def start():
        command = ("-m", "torch_mccavi", "review", "--no-browser", "--jobs", 1)
        servers.append(start_python(*command, cwd=tmp_path, stdout=subprocess.PIPE, text=True))
        page.goto(servers[-1].stdout.readline().split()[1])
        return page, servers[-1]

    yield start
    page.close()
    for each in servers:
        each.kill()
        each.communicate()
    assert trouble == []


def tab(page, label):
    page.locator("nav a", has_text=label).click()


def value(page, pattern):
    return page.locator(".in-hand .value", has_text=re.compile(pattern)).inner_text()


def test_from_a_folder_of_spectra_to_a_downloaded_table(serve, tmp_path):
    write_study(tmp_path / "spectra")
    (tmp_path / "sheet.csv").write_text(
        "spectrum,group,run_order,sex\n"
        + "".join(f"S{k},{'AB'[k % 2]},{k},{'FM'[k > 3]}\n" for k in range(1, 7))
    )
    page, server = serve()
    page.get_by_label("Frequency in MHz").fill("600")
    page.get_by_label("Browse for the spectra").click()
    page.get_by_role("button", name="spectra/").click()
    page.get_by_role("button", name="S1.csv").wait_for()
    page.get_by_role("button", name="Use this folder").click()
    page.get_by_text("6 spectra at 600 MHz").wait_for()
    page.get_by_label("Panel").select_option("none")
    page.get_by_label("More compounds").fill("Alanine, Acetate, Lactate")
    page.get_by_label("Reference").fill("TSP=1mM")
    command = page.locator("code", has_text="TSP=1mM").inner_text()
    assert f"{tmp_path / 'spectra'} --metabolites Alanine,Acetate,Lactate --samples" in command
    page.get_by_text("Start the fit").click()
    page.locator(".progress").wait_for()

    page.get_by_label("Colour by").select_option("sex")
    page.locator(".components .legend", has_text="FM").wait_for()
    assert page.locator(".components circle").count() == page.locator(".drift circle").count() == 6
    page.locator(".verdicts a", has_text="Acetate").click()
    assert value(page, "^<") and page.locator(".in-hand h2").inner_text() == "S3"
    page.locator("canvas.movable").wait_for()
    share = page.evaluate(
        "ppm => { const { low, high } = shown.panels()[0].frame; return (high - ppm) / (high - low); }",
        STRAY_PPM + 0.001,
    )
    page.locator("canvas.movable").click(
        position={"x": share * page.locator("canvas.movable").bounding_box()["width"], "y": 50}
    )
    assert float(value(page, r"^\d").split()[0]) == pytest.approx(AMOUNTS[2, 2], rel=0.05)
    page.keyboard.press("u")
    value(page, "^<")

    # The same by the keyboard alone, then one value rejected with a remark, and a whole compound.
    page.locator(".panel figcaption", has_text="1.9").wait_for()
    for key in ("ArrowRight", "Enter"):
        page.keyboard.press(key)
    value(page, r"^\d")
    for key in ("ArrowDown", "t"):
        page.keyboard.press(key)
    second = page.locator(".in-hand h2").inner_text()
    page.keyboard.type(MARKUP)
    for key in ("Enter", "r"):
        page.keyboard.press(key)
    page.get_by_label("Choose a compound").select_option("Lactate")
    page.locator(".panel figcaption", has_text="1.3").wait_for()
    page.get_by_label("Reject compound").click()
    page.locator(".queue .flag", has_text="rejected").nth(5).wait_for()

    server.kill()
    page.get_by_role("alert").get_by_text("does not answer").wait_for()
    page, _ = serve()
    page.get_by_role("button", name="results", exact=True).click()
    page.locator(".verdicts tr", has_text="Rejected in review.").wait_for()
    tab(page, "Decisions")
    listed = page.locator(".decisions tbody tr")
    listed.first.wait_for()
    assert [
        re.search(r"(Moved|Rejected).*(undone|Undo)", text, re.S).groups()
        for text in listed.all_inner_texts()
    ] == [*[("Rejected", "Undo")] * 2, ("Moved", "Undo"), ("Moved", "undone")]
    assert MARKUP in listed.nth(1).inner_text()

    tab(page, "Unknowns")
    page.locator(".unknowns tr", has_text="U1.0").click()
    page.get_by_label("Another compound").select_option("Isobutyrate")
    page.get_by_text("Add Isobutyrate and refit").click()
    tab(page, "Summary")
    page.locator(".verdicts a", has_text="Isobutyrate").wait_for()
    tab(page, "Methods")
    page.get_by_text(
        "we added 1 compound to the list; moved 1 multiplet in single spectra; "
        "rejected 1 compound; rejected 1 single value."
    ).wait_for()
    tab(page, "Download")
    with page.expect_download() as download:
        page.get_by_text("concentrations_wide_mM.csv").click()
    table = pd.read_csv(download.value.path(), index_col=0)
    assert table.Lactate.isna().all() and list(table.index[table.Acetate.isna()]) == [second] != ["S3"]
    assert list(table.Acetate.dropna()) == pytest.approx(AMOUNTS[table.index != second, 2], rel=0.05)
    assert list(table.Isobutyrate) == pytest.approx(AMOUNTS[:, 4], rel=0.1)
