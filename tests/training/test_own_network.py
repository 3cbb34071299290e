"""A user's own network, from a config to its verdicts."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from miniature import REPOSITORY, logs, merged, run_task, shipped_config, tiny_sweeps
from torch.nn.functional import cross_entropy

from optsched import InputError, Schedule, schedules
from optsched.claims.experiments import judge
from optsched.config.load import load_config
from optsched.training.analysis.collect import collect
from optsched.training.analysis.optima import best_rates, scaling_laws
from optsched.training.jobs import commands
from optsched.training.runs.sweep import Experiment
from optsched.training.trainers.network_source import source_digest
from optsched.training.trainers.recipe import Machine

EXAMPLES = REPOSITORY / "examples/own_experiment/networks.py"
ADAM = json.dumps(["AdamW", {"weight_decay": 0.5}])


def with_network(model, network=None, **changes):
    network = (
        network or f"{EXAMPLES}:{'convnet' if model.recipe.model == 'resnet' else 'Recurrent'}"
    )
    return replace(model.recipe, network=network, network_digest=source_digest(network), **changes)


def written(folder, code):
    (folder / "mine.py").write_text(f"import torch\nfrom torch import nn\n{code}\n")
    return f"{folder / 'mine.py'}:build"


@pytest.mark.parametrize("optimizer", [None, ADAM])
def test_it_trains_as_a_plain_torch_loop_does(resnet, tmp_path, optimizer):
    code = "def build(classes): return nn.Sequential(nn.Flatten(), nn.Linear(192, classes))"
    recipe = with_network(resnet, written(tmp_path, code), optimizer=optimizer)
    rates, batches = [0.02, 0.01, 0.0, 0.03], [3, 3, 9, 20]
    stack = resnet.learner(Schedule(rates, batches), recipe)
    plain = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(192, 10))
    plain.load_state_dict(stack.networks[0].state_dict())
    weights = plain.parameters()
    steps = torch.optim.AdamW(weights, weight_decay=0.5) if optimizer else torch.optim.SGD(weights)
    expected = []
    for step, rate in enumerate(rates):
        images, labels = stack.examples.training(step, step + 1)
        assert len(images) == batches[step]
        steps.zero_grad()
        (loss := cross_entropy(plain(images), labels)).backward()
        steps.param_groups[0]["lr"] = rate
        steps.step()
        expected.append(loss.item())
    assert stack.advance(0, 4)[0] == pytest.approx(expected, rel=1e-6)
    images, labels = stack.examples.held_out()
    assert stack.evaluate()[0] == pytest.approx(cross_entropy(plain(images), labels).item())


def test_dropout_batch_norm_and_adam_resume_and_stack_bit_for_bit(model, tmp_path):
    recipe = with_network(model, **({"optimizer": ADAM} if model.recipe.model == "resnet" else {}))
    schedule = schedules.warmup_stable_decay(30, 0.02, 7)
    whole = model.train(schedule, tmp_path / "whole", recipe)
    trunk = tmp_path / "trunk"
    model.train(schedules.constant(30, 0.02), trunk, recipe, keep=[23])
    resumed = model.train(schedule, tmp_path / "resumed", recipe, relatives=[trunk])
    stacked = model.together([schedules.constant(30, 1e6), schedule], tmp_path, recipe)
    assert resumed["last_attempt"]["steps"] == 7 and stacked[0]["held_out_loss"] is None
    assert logs(tmp_path / "whole") == logs(tmp_path / "resumed") == logs(tmp_path / "1")
    first = pd.read_csv(tmp_path / "whole/held_out.csv")["loss"][0]
    assert whole["held_out_loss"] < 0.9 * first


def test_microbatches_add_up_to_the_batch(lm):
    schedule, recipe = schedules.constant(5, 0.01), with_network(lm, clip=0.1)
    whole, parts = (
        lm.learner(schedule, recipe, Machine(microbatch=size)).advance(0, 5)[0] for size in (6, 4)
    )
    assert parts == pytest.approx(whole, rel=1e-5)


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("def other(): pass", "no function or class called build"),
        ("def build(hidden): pass", "'hidden'. It can take width, depth, classes"),
        ("def build(): return 3", "gave a int, not a torch.nn.Module"),
        ("def build(): return 1 / 0", "raised ZeroDivisionError"),
        ("import no_such_package", "raised ModuleNotFoundError"),
        ("def build(): return nn.Flatten()", r"shape \(6, 192\).*needs \(6, 10\)"),
        ("def build(:", "not valid Python"),
    ],
)
def test_a_bad_network_is_named(resnet, tmp_path, code, message):
    with pytest.raises(InputError, match=message):
        resnet.learner(Schedule([0.1]), with_network(resnet, written(tmp_path, code)))


@pytest.mark.parametrize(
    ("optimizer", "beta", "message"),
    [
        ('["Adamm", {}]', None, "Adamm is none of .*AdamW"),
        ('["sgd", {"betas": 1}]', None, "betas"),
        (None, [0.5], "but not beta"),
    ],
)
def test_what_it_cannot_follow_is_refused(resnet, optimizer, beta, message):
    with pytest.raises(InputError, match=message):
        resnet.learner(Schedule([0.1], beta=beta), with_network(resnet, optimizer=optimizer))


def test_a_text_network_that_looks_ahead_is_refused(lm, tmp_path):
    code = """
class build(nn.Embedding):
    def __init__(self, vocabulary): super().__init__(vocabulary, vocabulary)
    def forward(self, tokens): return super().forward(tokens.roll(-1, 1))"""
    with pytest.raises(InputError, match="sees the tokens that it is to predict"):
        lm.learner(Schedule([0.1]), with_network(lm, written(tmp_path, code)))


@pytest.mark.parametrize("network", [None, f"{EXAMPLES}:convnet"], ids=["resnet", "convnet"])
def test_own_images_get_verdicts_under_their_own_names(tmp_path, monkeypatch, network):
    monkeypatch.chdir(tmp_path)
    random = np.random.RandomState(0)
    labels = np.repeat(range(13), 30)
    images = random.randint(200, size=(13, 8, 8))[labels] + random.randint(50, size=(390, 8, 8))
    np.savez("birds.npz", images=images, labels=labels)
    sweep = {"data": "birds", "network": network, "rates": [1e-9, 0.05, 1e6], "gpus": 0}
    changes = {"paper": {"resnet": tiny_sweeps()["resnet"] | sweep}}
    changes["datasets"] = {"birds": {"train": "birds.npz"}}
    config = load_config(merged(shipped_config(), {"experiments": changes}))
    experiment = Experiment(config, "paper", "resnet")
    run_task(commands.prepare_command("", experiment))
    for job in experiment.jobs:
        run_task(commands.train_command("", experiment, job))
    points = pd.concat(collect(experiment, part)[0] for part in ("constant", "annealed", "wsd"))
    assert set(points["rate"][points["diverged"]]) == {1e6}
    assert points["loss"].min() < np.log(13) < 1.1 * points["loss"].max()
    best = best_rates(points)
    claims = judge(points, best, scaling_laws(best), config.experiments.tolerances)
    name = "convnet" if network else "resnet"
    kinds = ("constant", "annealed", "wsd")
    assert [claim.id for claim in claims] == [f"{name}_on_birds_{kind}_paper" for kind in kinds]
    assert all(c.claim.lower().startswith(name) and c.evidence.startswith("birds") for c in claims)
    assert [path.name[: len(name)] for path in Path(experiment.root).iterdir()] == [name]
