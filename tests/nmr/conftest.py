import shutil

import pytest

OFFLINE = ("disable-gpu", "disable-quic", "no-first-run", "disable-background-networking", "disable-sync")


@pytest.fixture(scope="module")
def browser():
    executable = shutil.which("chromium") or shutil.which("chromium-browser")
    if not executable:
        pytest.skip("chromium is not on PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        flags = [f"--{flag}" for flag in (*OFFLINE, "disable-component-update")]
        launched = playwright.chromium.launch(executable_path=executable, args=flags)
        yield launched
        launched.close()
