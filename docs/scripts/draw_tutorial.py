"""Draw the tutorial's pictures, and the top of a plan's page. It needs Chromium."""

import shutil
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

from optsched import forecast
from optsched.figures.style import save

ROOT = Path(__file__).parents[2]
IMAGES = ROOT / "docs" / "images"


def main() -> None:
    fit = forecast.fit(sorted((ROOT / "examples").glob("short_*.csv")))
    save(fit.plot(), IMAGES / "tutorial_fit.png")
    save(fit.recommend(8000).plot(), IMAGES / "tutorial_plan.png")
    sweep = forecast.fit_runs(ROOT / "examples" / "sweep" / "runs.csv")
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        sweep.recommend(parameters=256, tokens=32_000).save_page(path := Path(folder) / "plan.html")
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1100, "height": 780}, offline=True)
        page.goto(path.as_uri())
        page.screenshot(path=IMAGES / "report.png")


if __name__ == "__main__":
    main()
