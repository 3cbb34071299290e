"""Building the training environment: its Python, its build of torch, and the site's setup lines."""

import os
import re
import subprocess
import sys
import zipfile

import pytest
import yaml
from miniature import REPOSITORY, Project

from optsched.cluster.environment import with_setup


def publish(index, version):
    """An empty package called torch, in a folder that pip can use as an index."""
    name = f"torch-{version}"
    (index / "torch").mkdir(parents=True)
    with zipfile.ZipFile(index / "torch" / f"{name}-py3-none-any.whl", "w") as wheel:
        for file, text in {
            "METADATA": f"Metadata-Version: 2.1\nName: torch\nVersion: {version}\n",
            "WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
            "RECORD": "",
        }.items():
            wheel.writestr(f"{name}.dist-info/{file}", text)
    (index / "torch/index.html").write_text(f'<a href="{name}-py3-none-any.whl">{name}</a>')


def test_the_chosen_build_is_installed_on_first_need_and_a_missing_package_is_named(
    tmp_path, monkeypatch
):
    publish(tmp_path / "pypi", "0.0.1")
    publish(tmp_path / "builds/cu126", "0.0.1+cu126")
    for name in [name for name in os.environ if name.startswith("PIP_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("PIP_CONFIG_FILE", os.devnull)
    monkeypatch.setenv("PIP_INDEX_URL", (tmp_path / "pypi").as_uri())
    index = (tmp_path / "builds").as_uri()
    project = Project(tmp_path, torch_build="cu126", torch_index=index, fashion_mnist_dir="images")
    (tmp_path / "envs").mkdir(exist_ok=True)
    (tmp_path / "envs/training.txt").write_text("torch==0.0.1\n")
    output = project.snakemake("prepare_images", succeeds=False)
    assert ".venv-training-cu126/bin/python has no numpy" in output
    assert list(tmp_path.glob(".venv-training-cu126/lib/*/site-packages/torch-0.0.1+cu126.*"))
    assert (tmp_path / ".venv-training-cu126/ready").exists()


def test_an_unsupported_python_is_refused_before_any_job(tmp_path):
    python = tmp_path / "python3.13"
    python.write_text("#!/bin/sh\necho 3.13\n")
    python.chmod(0o755)
    project = Project(tmp_path, base_python=str(python))
    output = project.snakemake("experiments", "--dry-run", succeeds=False)
    assert re.search(r"needs Python 3.11 or 3.12, but \S+ is Python 3.13.*base_python: ", output)
    assert "Traceback" not in output and "Job stats" not in output
    project.snakemake("theory", "--dry-run")


def test_setup_lines_run_first_and_leave_the_arguments_alone(tmp_path):
    lines = ['module() { export LOADED="it\'s $2"; }', "module load cuda  # a remark", "set -- x"]
    python = with_setup(sys.executable, lines, tmp_path / "python")
    show = "import os, sys; print(os.environ['LOADED'], sys.argv[1])"
    assert subprocess.check_output([python, "-c", show, "a $b"], text=True) == "it's cuda a $b\n"

    assert with_setup(sys.executable, ["ls /no/such/module"], tmp_path / "python") == python
    done = subprocess.run([python, "-c", "print(1)"], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (2, "")
    assert "this line of cluster.setup failed: ls /no/such/module" in done.stderr


@pytest.mark.parametrize("name", ["theory", "training"])
def test_conda_gets_the_pins_that_pip_gets(name):
    pins = re.findall(r"^\w\S*", (REPOSITORY / f"envs/{name}.txt").read_text(), re.M)
    conda = yaml.safe_load((REPOSITORY / f"envs/{name}.yaml").read_text())
    assert conda["dependencies"][-1]["pip"] == pins
