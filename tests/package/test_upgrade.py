"""`optsched init` and `init --upgrade`, the latter on a folder of release 0.1.0."""

import ast
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest
from released import unpack

from optsched import InputError, project
from optsched.project import init_project, upgrade_project

THIN = {"Snakefile", "config.yaml", "profiles/default/config.yaml", "slurm/config.yaml"}


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def append(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a") as stream:
        stream.write(text)


@pytest.fixture
def old(tmp_path):
    return unpack(tmp_path / "old project")


def test_a_new_folder_has_no_rules_and_imports_one_name(tmp_path):
    init_project(tmp_path)
    assert set(contents(tmp_path)) == THIN
    imports = re.findall(r"^(?:from|import) .*", (tmp_path / "Snakefile").read_text(), re.M)
    assert imports == ["from optsched.project import workflow_file"]
    assert upgrade_project(tmp_path).written == []


def test_every_name_that_the_release_imports_is_still_there(old):
    text = "\n".join(path.read_text() for path in old.rglob("*") if path.suffix in (".py", ".smk"))
    statements = [ast.parse(line).body[0] for line in re.findall(r"^from optsched.*", text, re.M)]
    assert len(statements) > 35
    for statement in statements:
        module = import_module(statement.module)
        for name in statement.names:
            assert hasattr(module, name.name) or import_module(f"{statement.module}.{name.name}")


def test_an_upgrade_keeps_settings_and_results_and_removes_the_copies(old, tmp_path):
    mine = ["config.yaml", "slurm/config.yaml", "envs/training.txt", "results/runs/a/result.json"]
    mine += ["data/downloads/a", "workflow/notes.md"]
    for name in mine:
        append(old / name, "# mine\n")
    rules = old / "workflow/rules/theory.smk"
    rules.write_bytes(rules.read_bytes().replace(b"\n", b"\r\n"))
    before = contents(old)
    upgrade_project(old)
    init_project(tmp_path / "new")
    assert contents(old) == contents(tmp_path / "new") | {name: before[name] for name in mine}


def test_an_edited_rule_is_never_discarded(old):
    edited = ["Snakefile", "workflow/rules/mine.smk", "workflow/rules/training.smk"]
    for name in edited:
        append(old / name, "# mine\n")
    before = contents(old)
    with pytest.raises(InputError, match=f"Nothing was changed.* {', '.join(edited)}; use `force`"):
        upgrade_project(old)
    assert contents(old) == before

    command = [Path(sys.executable).with_name("optsched"), "init", old, "--upgrade", "--force"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "before-upgrade/workflow/rules/training.smk" in done.stderr
    assert contents(old / "before-upgrade") == {name: before[name] for name in edited}
    assert not (old / "workflow").exists()


def test_rules_that_were_added_to_a_thin_folder_stay(old):
    upgrade_project(old)
    append(old / "Snakefile", 'include: "workflow/rules/theory.smk"\n')
    append(old / "workflow/rules/theory.smk", "# mine\n")
    before = contents(old)
    upgrade_project(old, force=True)
    assert contents(old) == before


def test_an_interrupted_upgrade_is_finished_by_the_next(old, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(project, "_remove", lambda *_: 1 / 0)
        upgrade_project(old)
    upgrade_project(old)
    assert set(contents(old)) == THIN


def test_a_linked_workflow_is_left_for_its_other_users(old, tmp_path):
    (old / "workflow").rename(tmp_path / "shared")
    (old / "workflow").symlink_to(tmp_path / "shared")
    before = contents(tmp_path / "shared")
    upgrade_project(old)
    assert contents(tmp_path / "shared") == before


def test_what_cannot_be_upgraded_is_refused(old, tmp_path):
    with pytest.raises(InputError, match="use `upgrade`"):
        init_project(old)
    with pytest.raises(InputError, match="has no Snakefile"):
        upgrade_project(tmp_path)
    append(old / ".snakemake/locks/0.input.lock", "")
    with pytest.raises(InputError, match="Snakemake is running"):
        upgrade_project(old)
    append(old / "src/optsched/project.py", "")
    with pytest.raises(InputError, match="is a clone"):
        upgrade_project(old)
