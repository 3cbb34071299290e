"""The package as users get it: built into a wheel, and used away from the checkout."""

import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from optsched import InputError
from optsched.project import init_project

pytestmark = pytest.mark.xdist_group("install")

ROOT = Path(__file__).parents[2]
SOLVE = ["solve", "--a=3.5", "--b=2", "--steps=316", "--json"]


def run(*command, **options):
    done = subprocess.run(command, text=True, capture_output=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """Built from the source distribution, so that both are known to be whole."""
    folder = tmp_path_factory.mktemp("dist")
    run(sys.executable, "-m", "build", "--outdir", folder, ROOT)
    return next(folder.glob("*.whl"))


@pytest.fixture(scope="module")
def installed(wheel, tmp_path_factory):
    folder = tmp_path_factory.mktemp("with spaces") / "env"
    run(sys.executable, "-m", "venv", folder)
    run(folder / "bin/pip", "install", "--no-compile", wheel)
    return folder


def test_a_git_url_gives_the_same_files(wheel, tmp_path):
    listed = run("git", "ls-files", "-co", "--exclude-standard", cwd=ROOT).splitlines()
    for name in filter(lambda name: (ROOT / name).exists(), listed):
        (tmp_path / "repo" / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, tmp_path / "repo" / name)
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for arguments in (["init"], ["add", "."], [*identity, "commit", "-m", "Test"]):
        run("git", *arguments, cwd=tmp_path / "repo")
    url = f"git+{(tmp_path / 'repo').as_uri()}"
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", url, cwd=tmp_path)
    ours, theirs = (set(zipfile.ZipFile(w).namelist()) for w in (wheel, *tmp_path.glob("*.whl")))
    assert ours == theirs
    assert {"optsched/_project/Snakefile", "optsched/_project/slurm/config.yaml"} <= ours


def test_plain_install_then_the_workflow(installed, wheel, tmp_path):
    optsched = installed / "bin/optsched"
    assert not list(installed.glob("lib/*/site-packages/[sS]nakemake*"))
    for option, extra in (("--solver=ipopt", "ipopt"), ("--plot=p.png", "plot")):
        done = subprocess.run(
            [optsched, *SOLVE, option], cwd=tmp_path, text=True, capture_output=True
        )
        assert done.returncode == 2 and f"pip install '.[{extra}]'" in done.stderr

    # Root ignores permissions, so a file in each cache folder's place stands in for read-only.
    (package,) = installed.glob("lib/*/site-packages/optsched")
    for folder in [path.parent for path in package.rglob("__init__.py")]:
        shutil.rmtree(folder / "__pycache__", ignore_errors=True)
        (folder / "__pycache__").touch()
    environment = {**os.environ, "XDG_CACHE_HOME": str(tmp_path / "cache")}
    environment.pop("NUMBA_CACHE_DIR", None)
    racing = [
        subprocess.Popen([optsched, *SOLVE], env=environment, stdout=subprocess.PIPE)
        for _ in range(3)
    ]
    for process in racing:
        loss = json.loads(process.communicate()[0])["excess_loss"]
        assert loss == pytest.approx(3.236297e-3, rel=1e-6)
    assert list((tmp_path / "cache").rglob("*.nbc"))

    run(installed / "bin/pip", "install", "--no-compile", f"{wheel}[workflow]")
    project = tmp_path / "my project"
    project.mkdir()
    run(optsched, "init", ".", cwd=project)
    run(installed / "bin/snakemake", "fig5", cwd=project, env=environment)
    assert (project / "results/figures/fig5.pdf").read_bytes().startswith(b"%PDF")
    run(installed / "bin/snakemake", "experiments", "--dry-run", cwd=project, env=environment)


def test_init_overwrites_nothing_unless_told_to(tmp_path):
    (tmp_path / "config.yaml").write_text("mine")
    with pytest.raises(InputError, match=r"config\.yaml would be overwritten"):
        init_project(tmp_path)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [
        ("config.yaml", "mine")
    ]
    assert tmp_path / "config.yaml" in init_project(tmp_path, force=True)
    assert init_project(tmp_path) == []
