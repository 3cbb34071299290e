"""What names a run: the content of its data, and the code of its network."""

import hashlib
import os
from pathlib import Path

import pytest
from miniature import merged, shipped_config

from optsched import InputError
from optsched.config.load import load_config
from optsched.training.analysis.collect import is_paper_setup
from optsched.training.data import identity
from optsched.training.runs.sweep import Experiment


@pytest.fixture(autouse=True)
def in_a_project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def experiment(model, top=None, datasets=None, **sweep):
    changes = {"experiments": {"paper": {model: sweep}, "datasets": datasets or {}}}
    config = merged(merged(shipped_config(), changes), top or {})
    return Experiment(load_config(config), "paper", model)


def prepared_name(*arguments, **options):
    data = experiment(*arguments, **options).data
    data.content.record(data.name)
    return data.name


@pytest.mark.parametrize("remembered", [False, True])
def test_an_edit_that_keeps_size_and_date_gets_another_name(monkeypatch, remembered):
    monkeypatch.setattr(identity, "_FEW_FILES", 0 if remembered else 100)
    (text := Path("text/a.txt")).parent.mkdir()
    names = []
    for content in ("one", "two", "one"):
        changed = text.stat().st_ctime_ns if names else 0
        while not text.exists() or text.stat().st_ctime_ns == changed:  # The clock is coarse.
            text.write_text(content)
            os.utime(text, (0, 0))
        names.append(prepared_name("lm", {"text_dir": "text"}))
    assert names[0] == names[2] != names[1]
    assert Path("data/digests").exists() == remembered


def test_a_true_copy_has_the_downloads_name_and_so_has_one_out_of_reach():
    parts = ["part0.npz", "part1.npz", "part5.npz"]
    for folder in ("true", "noise"):
        Path(folder).mkdir()
        for part in parts:
            Path(folder, part).write_text(folder)
    checksums = dict.fromkeys(parts, f"md5:{hashlib.md5(b'true').hexdigest()}")
    top = {"experiments": {"sources": {"cifar5m": {"checksums": checksums}}}}
    names = [prepared_name("resnet", top | {"cifar5m_dir": d}) for d in (None, "true", "noise")]
    assert names[0] == names[1] != names[2]
    for folder, name in (("true", names[1]), ("noise", names[2])):
        Path(folder).rename(f"{folder}-moved")
        data = experiment("resnet", top | {"cifar5m_dir": folder}).data
        assert data.name == name and not data.local


def test_a_networks_runs_follow_its_code_and_what_it_imports_but_not_its_comments():
    def name(code, helper="SIZE = 1"):
        Path("nets.py").write_text(f"from parts import SIZE\ndef mlp(width):\n  {code}\n")
        Path("parts.py").write_text(helper)
        return experiment("resnet", network="nets.py:mlp").recipe(0).name

    first = name("return 1")
    assert first.startswith("mlp_width32_seed0_")
    assert first == name("'''Words.'''\n  return (1)  # More words.")
    assert len({first, name("return 2"), name("return 1", "SIZE = 2")}) == 3


def test_own_data_or_networks_never_settle_the_papers_claims():
    Path("nets.py").write_text("def mlp(width): pass")
    assert not is_paper_setup(experiment("resnet", network="nets.py:mlp"))
    Path("text").mkdir()
    assert not is_paper_setup(experiment("lm", datasets={"C4": {"text": "text"}}, data="C4"))


@pytest.mark.parametrize(
    ("model", "changes", "message"),
    [
        ("resnet", {"data": "birds"}, "choose among cifar5m, fashion_mnist, or add its images"),
        ("lm", {"data": "b", "datasets": {"b": {"train": "b.npz"}}}, "or add its text"),
        ("resnet", {"datasets": {"cifar5m": {"train": "b.npz"}}}, "a name of its own"),
        ("resnet", {"datasets": {"../b": {"train": "b.npz"}}}, "also names folders"),
        ("resnet", {"datasets": {"b": {"train": "b", "text": "c"}}}, "either train"),
        ("resnet", {"datasets": {"b": {"train": "b", "held_out": "b"}}}, "both trained on and"),
        ("resnet", {"network": "nets.mlp"}, "as in networks.py:convnet"),
        ("resnet", {"network": "gone.py:mlp"}, "Cannot read the network's file gone.py"),
        ("resnet", {"network": "nets.py:fixed"}, "takes no width"),
        ("resnet", {"optimizer": {"name": "Adam"}}, "an optimizer needs a network"),
        ("lm", {"network": "nets.py:fixed"}, "one GPU, not 3"),
    ],
)
def test_bad_settings_are_named(model, changes, message):
    Path("nets.py").write_text("def fixed(classes): pass")
    with pytest.raises(InputError, match=message):
        experiment(model, **changes).recipe(0)
