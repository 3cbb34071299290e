"""The trainers' GPU branches, on fake tensors, at the paper's shapes.

This shows devices, types and the bytes of tensors. It shows nothing of values, kernels or NCCL.
"""

import json
from dataclasses import replace
from types import SimpleNamespace

import fake_gpu
import numpy as np
import pytest
import torch
from miniature import merged, shipped_config

from optsched import Schedule
from optsched.cluster.preflight import request, trial
from optsched.config.load import load_config
from optsched.training.jobs.memory import PAPER_GPU_GB
from optsched.training.runs.sweep import Experiment
from optsched.training.trainers import language
from optsched.training.trainers.build import build_stack

# The shipped settings. The stacked transformer has none at paper scale, so it gets two members.
TRAINERS = {
    "ResNetStack": ("resnet", {}),
    "OlmoTrainer": ("lm", {}),
    "LanguageStack": ("lm", {"gpus": 1, "stack": 2, "microbatch": 2}),
}
OWN_NETWORK = """
from torch import nn
def build(width, vocabulary):
    layers = nn.Embedding(vocabulary, width), nn.LayerNorm(width), nn.Linear(width, vocabulary)
    return nn.Sequential(*layers)
"""
PRODUCTS = ("mm", "addmm", "bmm", "baddbmm", "convolution", "_scaled_dot_product_flash_attention")
IN_FP32 = ("_log_softmax", "nll_loss_forward", "native_layer_norm", "native_group_norm")


@pytest.fixture
def job(tmp_path, monkeypatch):
    """The largest job of a trainer, as the preflight is told of it, and made-up data for it."""
    monkeypatch.setattr(trial, "_MOST_STEPS", 3)
    monkeypatch.setattr(trial, "_HELD_OUT_BATCHES", 1)

    def describe(trainer, **changes):
        name, own = TRAINERS.get(trainer, ("lm", {"gpus": 1}))
        config = merged(shipped_config(), {"experiments": {"paper": {name: own | changes}}})
        command = request.command("python", [Experiment(load_config(config), "paper", name)], [])
        (model,) = json.loads(command[-1])["models"]
        model["held_out"] = model["machine"]["microbatch"]
        trial.write_data(tmp_path, trial.load_of(model).recipe, model)
        return model

    return describe


@pytest.fixture
def train(job, tmp_path):
    """Take a step, save and load, take another, and evaluate."""

    def run(trainer, plant=lambda stack: None, **changes):
        load = trial.load_of(job(trainer, **changes))
        recipe, machine = replace(load.recipe, shuffle_window=load.recipe.batch), load.machine
        # A third microbatch would only repeat the second.
        size = machine.processes * machine.microbatch
        batches = [size, 2 * size] if recipe.model == "lm" else [recipe.batch] * 2
        schedule = Schedule(np.full(2, 1e-4), batch=np.array(batches))
        with fake_gpu.fake_gpus(machine.gpus) as watch:
            stack = build_stack(recipe, [schedule] * load.members, tmp_path, machine)
            plant(stack)
            stack.advance(0, 1)
            stack.load(0, state := stack.state(0))
            assert np.shape(stack.advance(1, 2)) == (load.members, 1)
            assert len(stack.evaluate()) == load.members
        assert type(stack).__name__ == trainer
        saved = {array.dtype.name for array in state.values()}
        return SimpleNamespace(load=load, peak=watch.peak, dtypes=watch.dtypes, saved=saved)

    return run


def check(run):
    def dtypes(operations):
        return set().union(*(run.dtypes[name] for name in operations))

    bf16 = getattr(run.load.recipe, "precision", "fp32") == "bf16"
    assert dtypes(PRODUCTS) == {"bfloat16" if bf16 else "float32"}, "wrong dtype of products"
    assert dtypes(IN_FP32) == run.saved == {"float32"}, "wrong dtype of losses, norms or weights"
    assert 0.95 < run.load.tensor_bytes / run.peak < 1.2, "the estimate is off"
    assert run.peak < PAPER_GPU_GB * 1e9 and run.load.fits(PAPER_GPU_GB), "does not fit"


@pytest.mark.parametrize("trainer", TRAINERS)
def test_each_trainer_stays_on_its_gpu_in_the_right_types_and_fits(train, trainer):
    check(train(trainer))


@pytest.mark.parametrize(
    ("trainer", "changes"),
    [
        ("ResNetStack", {"stack": 1, "stem_stride": 2, "batch": 2048}),
        ("OlmoTrainer", {"precision": "fp32"}),
        ("OlmoTrainer", {"vocabulary": 256, "weight_tying": True}),
        ("OlmoTrainer", {"context": 32}),
    ],
)
def test_the_estimate_holds_at_other_shapes(train, trainer, changes):
    check(train(trainer, depth=1, **changes))


def rates_on_the_cpu(stack):
    stack.rates = stack.rates.cpu()


def a_layer_on_the_cpu(stack):
    stack.model.transformer.blocks[0].ff_out.to("cpu")


@pytest.mark.parametrize(
    ("trainer", "plant"),
    [
        ("ResNetStack", rates_on_the_cpu),
        ("OlmoTrainer", a_layer_on_the_cpu),
        ("LanguageStack", rates_on_the_cpu),
    ],
)
def test_a_tensor_planted_on_the_cpu_is_caught(train, trainer, plant):
    with pytest.raises(RuntimeError, match=r"two (different )?devices"):
        train(trainer, plant, depth=1)


def under_autocast(stack):
    stack.model.forward = torch.autocast("cuda", torch.bfloat16)(stack.model.forward)


def olmos_own_loss(stack):
    stack.trainer.loss_fn = language.cross_entropy_loss


def without_autocast(stack):
    stack.bf16 = False


@pytest.mark.parametrize(
    ("trainer", "plant"),
    [
        ("ResNetStack", under_autocast),
        ("OlmoTrainer", olmos_own_loss),
        ("LanguageStack", without_autocast),
    ],
)
def test_a_planted_dtype_is_caught(train, trainer, plant):
    with pytest.raises(AssertionError, match="wrong dtype"):
        check(train(trainer, plant, depth=1))


@pytest.mark.parametrize(
    ("trainer", "changes"),
    [
        ("ResNetStack", {"batch": 4096}),
        ("OlmoTrainer", {"microbatch": 64}),
        ("LanguageStack", {"microbatch": 32}),
    ],
)
def test_a_planted_size_is_caught(train, trainer, changes):
    run = train(trainer, depth=1, **changes)
    assert run.peak > PAPER_GPU_GB * 1e9
    with pytest.raises(AssertionError, match="does not fit"):
        check(run)


def test_a_users_own_network_gets_the_same_types_and_no_estimate(train, tmp_path):
    (tmp_path / "mine.py").write_text(OWN_NETWORK)
    run = train("NetworkStack", network=f"{tmp_path / 'mine.py'}:build")
    assert (run.dtypes["addmm"], run.dtypes["_log_softmax"]) == ({"bfloat16"}, {"float32"})
    assert run.load.gigabytes is None


def test_the_preflights_trial_reports_the_gpus_memory(job, tmp_path):
    model = job("ResNetStack", depth=1)
    load = trial.load_of(model)
    with fake_gpu.fake_gpus(1, gigabytes=80):
        found = trial.measure(load.recipe, model, tmp_path, torch.device("cuda", 0))
    assert (found["device"], found["gpu_capacity_gb"]) == ("fake A100", 80)
    assert found["gpu_megabytes"] == pytest.approx(load.tensor_bytes / 1e6, rel=0.1)


def test_the_stand_in_for_autograds_engine_gives_its_gradients(resnet, monkeypatch):
    stack = resnet.learner(Schedule(np.full(1, 0.1)))
    _, real = stack.gradients(*stack.training_images(0, 1))
    monkeypatch.setattr(torch.autograd, "_engine_run_backward", fake_gpu._backward)
    torch.testing.assert_close(stack.gradients(*stack.training_images(0, 1))[1], real)
