"""Take two parts of reports: the requirements of a sign-off, and a pack's cells. It needs Chromium."""

import runpy
import shutil
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

from socfmu.scenarios import run

HERE = Path(__file__).parent
EXAMPLES = HERE.parents[1] / "examples"
SPREAD = {"capacity_spread": 0.02, "resistance_spread": 0.05, "soc_spread": 0.01}
PACK = {"cycles": {"cycle": "wltc", "repeat": 3}, "estimators": "fusion", "fitted": False, "per_cell": True}

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        fmu = runpy.run_path(str(EXAMPLES / "supplier" / "build.py"))["build"](Path(folder, "supplier.fmu"))
        values = {
            "fmus.0.path": fmu,
            "require.5.at_most": 10,
            "require.5.text": "Flags a stuck current within 10 s",
        }
        signed = run(EXAMPLES / "sign_off" / "sign_off.toml", Path(folder, "a"), values=values).report
        pack = run(PACK | {"vehicle": {"pack": SPREAD}}, Path(folder, "b")).report
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        for report, part, name in (
            (signed, "section", "requirements"),
            (pack, "figure:has(figcaption)", "cells"),
        ):
            page = browser.new_page(viewport={"width": 1200, "height": 900})
            page.set_default_timeout(300_000)
            page.goto(report.as_uri())
            page.wait_for_selector("body[data-drawn]")
            page.locator(part).first.screenshot(path=HERE / f"{name}.png")
