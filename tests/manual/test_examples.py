"""The README's examples and the docstrings' examples, as written."""

import doctest
import re
from importlib import import_module

import pytest
from manual import ROOT, check_page

SOURCE = ROOT / "src"
# The adapters' examples need their libraries, so tests/integrations runs those.
WITH_EXAMPLES = [
    ".".join(path.relative_to(SOURCE).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(SOURCE.rglob("*.py"))
    if re.search(r">>> (?!.*SKIP)", path.read_text(encoding="utf-8"))
    and not {"integrations", "training"} & {*path.parts}
]


def test_the_readme_prints_what_it_shows(tmp_path):
    assert len(check_page("README.md", tmp_path)) >= 6


@pytest.mark.parametrize("page", ["python", "forecast", "status"])
def test_a_page_prints_what_it_shows(page, tmp_path):
    assert len(check_page(f"docs/{page}.md", tmp_path)) >= 2


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_docstring_examples(module, monkeypatch, tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    failed, attempted = doctest.testmod(import_module(module))
    assert attempted and not failed
