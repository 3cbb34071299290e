"""The pages, in a real browser."""

import re
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright
from typer.testing import CliRunner

from optsched.cli.forecast import app
from optsched.errors import InputError
from optsched.forecast import read_log

BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "chrome"))), None)
pytestmark = [
    pytest.mark.skipif(BROWSER is None, reason="Chromium is not installed"),
    pytest.mark.filterwarnings("ignore::UserWarning"),
    pytest.mark.xdist_group("pages"),
]
DRIFTED = Path(__file__).with_name("drift3pct.csv")
HOSTILE = "<img src=x onerror=document.title='run'>$\\frac$&amp;" + "long" * 30
SCREENS = {"laptop": (1280, 720), "phone": (390, 750)}


@pytest.fixture(scope="module")
def pages(logs_fit, table_fit, tmp_path_factory):
    folder = tmp_path_factory.mktemp("pages")
    first = logs_fit.runs[0]
    first = replace(first, name=HOSTILE, curve=replace(first.curve, name=HOSTILE))
    named = replace(logs_fit, runs=(first, *logs_fit.runs[1:]))
    log = read_log(DRIFTED)
    results = {
        "schedule": named.recommend(3000),
        "whole run": table_fit.recommend(parameters=256, tokens=8000),
        "continuation": named.continue_run(log, 8000),
        "status": named.status([replace(log, name=HOSTILE), DRIFTED]),
    }
    for name, result in results.items():
        result.save_page(folder / f"{name}.html")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=BROWSER)

        def opened(name, screen="laptop"):
            size = dict(zip(("width", "height"), SCREENS[screen], strict=True))
            page = browser.new_page(viewport=size, offline=True)
            asked = []
            page.on("request", lambda request: asked.append(request.url))
            page.goto((folder / f"{name}.html").as_uri())
            assert [url for url in asked if not url.startswith("data:")] == [page.url]
            return page, results[name]

        yield opened
        browser.close()


@pytest.mark.parametrize("screen", SCREENS)
@pytest.mark.parametrize("name", ["schedule", "whole run", "continuation", "status"])
def test_the_first_screen_has_the_answer_and_nothing_overflows(pages, name, screen):
    page, result = pages(name, screen)
    cards = page.locator(".card").all()
    boxes = [card.bounding_box() for card in cards]
    assert len(cards) == 3 and max(box["y"] + box["height"] for box in boxes) <= SCREENS[screen][1]
    assert f"{result.loss.value:#.4g}" in cards[1].inner_text()
    assert page.evaluate("document.documentElement.scrollWidth") <= SCREENS[screen][0]
    widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
    assert len(widths) >= 3 and all(widths)


@pytest.mark.parametrize("name", ["schedule", "status"])
def test_a_name_from_a_users_file_stays_text(pages, name):
    page, _ = pages(name)
    assert HOSTILE in page.inner_text("body") and page.title() != "run"
    assert page.locator("img:not([src^='data:']), script").count() == 0


def test_a_printed_plan_shows_every_trainer(pages):
    page, plan = pages("whole run")
    last = page.locator("details pre").last
    assert not last.is_visible() and str(plan.warmup) in page.locator("pre").first.inner_text()
    height = page.locator("details").last.bounding_box()["height"]
    page.emulate_media(media="print")
    assert page.locator("details").last.bounding_box()["height"] > 2 * height
    assert 2 <= len(re.findall(rb"/Type /Page\b", page.pdf())) <= 8


def test_the_commands_write_pages_and_overwrite_no_input(logs_fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    logs_fit.save("fit.html")

    def run(*words):
        return CliRunner().invoke(app, [*map(str, words)], catch_exceptions=False)

    run("status", "fit.html", DRIFTED, "--report", "status.html")
    assert "Drifting" in Path("status.html").read_text(encoding="utf-8")
    with pytest.raises(InputError, match=r"`report` would overwrite fit\.html"):
        run("recommend", "fit.html", "--steps", 99, "--out", "s.csv", "--report", "fit.html")
