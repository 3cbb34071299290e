"""The built manual, and the docstrings that its reference is made from."""

import re
import subprocess
import sys

import griffe
import pytest
from manual import ROOT

PACKAGE = griffe.load("optsched", search_paths=[ROOT / "src"], docstring_parser="google")
ADAPTERS = (
    "torch",
    "torch_sgd",
    "lightning",
    "transformers",
    "megatron",
    "olmo_core",
    "olmo",
    "optax",
)
MODULES = (
    *("schedules", "model", "control", "asymptotics", "logs", "forecast", "export"),
    *(f"integrations.{name}" for name in ADAPTERS),
)
PUBLIC = [
    *(f"{module}.{name}" for module in MODULES for name in PACKAGE[module].exports),
    *(f"errors.{name}Error" for name in ("Input", "Divergence", "Convergence")),
    *("scaling.fit_exponent", "scaling.local_exponents"),
    *(
        f"project.{name}"
        for name in ("init_project", "upgrade_project", "Upgrade", "workflow_file")
    ),
]
MAIN = (
    *("schedules.Schedule", "model.evaluate", "control.solve", "export.nearest_builtin"),
    *("forecast.fit", "forecast.predict", "forecast.recommend", "integrations.torch.ScheduleLR"),
)


def described(thing):
    """The arguments and attributes that a docstring has an entry for."""
    sections = thing.docstring.parsed if thing and thing.docstring else []
    listed = [s.value for s in sections if s.kind.value in ("parameters", "attributes")]
    return {entry.name.lstrip("*") for entries in listed for entry in entries}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_a_docstring_with_its_arguments(name):
    thing = PACKAGE[name]
    assert thing.docstring
    if not thing.is_attribute:
        wanted = {each.name for each in thing.parameters if not each.name.startswith("_")}
        found = described(thing) | described(thing.members.get("__init__"))
        assert wanted - {"self"} <= found


@pytest.mark.parametrize("name", MAIN)
def test_a_main_name_has_an_example(name):
    assert re.search(r"^Examples:", PACKAGE[name].docstring.value, re.MULTILINE)


def test_the_site_builds_strictly_lists_every_public_name_and_fetches_nothing(tmp_path):
    build = [sys.executable, "-m", "mkdocs", "build", "--site-dir", tmp_path]
    done = subprocess.run(build, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    pages = "".join(page.read_text(encoding="utf-8") for page in tmp_path.rglob("*.html"))
    assert not [name for name in PUBLIC if f'id="optsched.{name}"' not in pages]
    assert not re.findall(r'<(?:script|link|img)[^>]*(?:src|href)="(?:https?:)?//[^"]*', pages)
    styles = "".join(sheet.read_text(encoding="utf-8") for sheet in tmp_path.rglob("*.css"))
    assert not re.findall(r"""(?:url\(|@import )["']?(?:https?:)?//""", styles)
