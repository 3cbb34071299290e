"""The text that `export` prints, read by each trainer and replayed through its real scheduler."""

import json
from dataclasses import replace
from functools import partial
from importlib import metadata
from types import SimpleNamespace

import hosts
import numpy as np
import pytest
import torch
from deepspeed.runtime import lr_schedules
from hosts import SEQUENCE, updates
from olmo.optim import build_scheduler
from transformers import Trainer

from optsched import InputError
from optsched.export import nearest_builtin
from optsched.export.nearest import _TRAINERS
from optsched.export.trainer import Knobs
from optsched.integrations import megatron
from optsched.integrations.olmo_core import olmo_core_scheduler
from optsched.integrations.torch import ScheduleLR
from optsched.schedules import (
    Schedule,
    constant,
    cosine,
    linear,
    polynomial,
    warmup_stable_decay,
    write_schedule,
)

pytestmark = pytest.mark.usefixtures("deepspeed_process")

STEPS = 60
RUN = {"weight_decay": 0.07, "batch": 3 * SEQUENCE}
# A run that was to take 12 steps is stopped after 8, warmed up again, and taken to 20.
FIRST, START = cosine(12, 4e-3, warmup=2, floor=0.1), 8
REWARMED = Schedule([*FIRST.lr[:START], *np.linspace(2e-3, 5e-3, 3), *linear(9, 5e-3).lr])


def sgd(lr):
    return torch.optim.SGD([torch.zeros(1, requires_grad=True)], lr=lr)


def applied(optimizer, advance, steps):
    """Each of these trainers steps its scheduler after an update."""
    rates = []
    for _ in range(steps):
        rates.append(optimizer.param_groups[0]["lr"])
        optimizer.step()
        advance()
    return rates


def scheduled(name, export):
    """The rates of a host's scheduler, without its trainer where that is slow."""
    if name == "transformers":
        args = hosts.training_arguments(export.text)
        optimizer, trainer = sgd(args.learning_rate), SimpleNamespace(args=args, lr_scheduler=None)
        scheduler = Trainer.create_scheduler(trainer, args.max_steps, optimizer)
        return applied(optimizer, scheduler.step, args.max_steps)
    if name == "deepspeed":
        block, optimizer = json.loads(export.text)["scheduler"], sgd(export.settings["lr"])
        scheduler = getattr(lr_schedules, block["type"])(optimizer, **block["params"])
        return applied(optimizer, scheduler.step, export.settings["steps"])
    if name == "olmo":
        config = hosts.olmo_config(export.text)
        scheduler, peak = build_scheduler(config), config.optimizer.learning_rate
        return [scheduler.get_lr(peak, t + 1, config.max_duration) for t in range(config.stop_at)]
    if name == "olmo-core":
        config = hosts.olmo_core_config(export.text, "unused")
        module, steps = config.train_module, config.trainer.max_duration.value
        return [module.scheduler.get_lr(module.optim.lr, t + 1, steps) for t in range(steps)]
    return updates(name, export, None).rates


def exported(plan, name, **options):
    decided = RUN | options.pop("decided", {})
    return nearest_builtin(plan, name, decided=decided, sequence_length=SEQUENCE, **options)


def stop_at_start(name, folder, first=FIRST, **options):
    """Leave the checkpoint of a run under way, and return the rates that it applied."""
    export = exported(first, name)
    return updates(name, export, folder, stop=START, **options).rates


@pytest.mark.parametrize(
    ("name", "shape"),
    [(name, shape) for name, host in _TRAINERS.items() for shape in host.shapes],
    ids=str,
)
def test_every_built_in_shape_is_described_to_the_last_step(name, shape):
    host = _TRAINERS[name]
    bends = {"decay_steps": 17, "power": 1.7, "knots": ((0, 0.2), (9, 1.0), (40, 0.7), (59, 0.0))}
    bend = {shape.free: bends[shape.free]} if shape.free else {}
    knobs = Knobs(shape.curve, STEPS, 7, 3e-5, **bend)
    for changes in ({}, {"floor": 0.1}, {"warmup": 0}, {"warmup": 2, "floor": 0.3}):
        settings = host.settings(replace(knobs, **changes))
        described = host.rates(settings, np.arange(float(STEPS)))
        replayed = scheduled(name, SimpleNamespace(text=host.text(settings), settings=settings))
        assert replayed == pytest.approx(described, rel=1e-9, abs=1e-18), changes


@pytest.mark.parametrize("name", _TRAINERS)
@pytest.mark.parametrize(
    "plan",
    [
        cosine(200, 3e-4, warmup=20, floor=0.1),
        warmup_stable_decay(200, 1e-3, 37, warmup=10, decay="one_minus_sqrt"),
        polynomial(200, 0.5, 3),
    ],
)
def test_the_stated_distance_is_that_of_the_real_scheduler(name, plan):
    export = nearest_builtin(plan, name)
    gaps = np.abs(scheduled(name, export) - plan.lr) / plan.lr.max()
    assert export.typical_gap == pytest.approx(np.sqrt(np.mean(gaps**2)), abs=1e-9)
    assert export.largest_gap == pytest.approx(gaps.max(), abs=1e-9)


@pytest.mark.parametrize("name", _TRAINERS)
def test_the_version_named_is_the_one_replayed(name):
    package = {"megatron": "megatron-core", "olmo": "ai2-olmo", "olmo-core": "ai2-olmo-core"}
    assert _TRAINERS[name].version.endswith(metadata.version(package.get(name, name)))


@pytest.mark.parametrize("name", _TRAINERS)
def test_the_weight_decay_and_the_batch_arrive_with_the_rates(name, tmp_path):
    export = exported(FIRST, name)
    seen = updates(name, export, tmp_path)
    assert seen.rates == pytest.approx(export.schedule.lr)
    assert set(seen.decays) == {0.07}
    if name == "transformers":
        assert export.not_carried["batch"].endswith("processes come to 3.")
    else:
        assert seen.batches == [12] * 12 and not export.not_carried


@pytest.mark.parametrize("name", ["megatron", "olmo-core"])
@pytest.mark.parametrize(
    "sequences", [[1] * 8 + [2] * 4 + [4] * 6, np.linspace(2, 9, 18).round()], ids=["twice", "even"]
)
def test_a_batch_ramp_arrives_where_the_host_has_one(name, sequences, tmp_path):
    plan = Schedule(linear(18, 1e-3, warmup=3).lr, SEQUENCE * np.array(sequences))
    export = exported(plan, name)
    seen = updates(name, export, tmp_path)
    assert seen.batches == export.schedule.batch.tolist()
    assert seen.rates == pytest.approx(export.schedule.lr)
    assert seen.batches[0] == plan.batch[0] and seen.batches[-1] >= 0.75 * plan.batch[-1]
    assert abs(sum(seen.batches) - plan.samples) <= seen.batches[-1] / 2
    assert not export.not_carried


@pytest.mark.parametrize(
    ("name", "options"),
    [*((name, {}) for name in _TRAINERS), ("deepspeed", {"stage": 2})],
    ids=str,
)
def test_a_resumed_run_gets_the_rates_that_were_stated(name, options, tmp_path):
    """The first run holds its rate, so that the one in its checkpoint is the last in its log."""
    past = stop_at_start(name, tmp_path, constant(12, 4e-3, warmup=2), **options)
    plan = Schedule([*past, *np.linspace(4e-3, 6e-3, 3), *linear(9, 6e-3).lr])
    export = exported(plan, name, decided={"start": START, "weight_decay": 0.03})
    seen = updates(name, export, tmp_path, resume=True, **options)
    assert seen.rates == pytest.approx(export.schedule.lr[START:])
    assert export.schedule.lr[:START] == pytest.approx(past)
    if name in ("megatron", "transformers"):
        assert max(seen.rates) <= 4e-3 and "The peak of 0.006" in export.not_carried["peak_lr"]
    else:
        assert max(seen.rates) > 5e-3 and "peak_lr" not in export.not_carried
    keeps_decay = "weight decay stay" in " ".join(export.notes)
    assert set(seen.decays) == {0.07 if keeps_decay else 0.03}


@pytest.mark.parametrize("name", ["megatron", "transformers"])
def test_these_hosts_do_ignore_a_new_peak(name, tmp_path):
    stop_at_start(name, tmp_path, constant(12, 4e-3, warmup=2))
    hopeful = exported(Schedule([9e-3] * 20), name, decided={"start": START})
    assert "0.009" in hopeful.text
    assert updates(name, hopeful, tmp_path, resume=True).rates == pytest.approx([4e-3] * 12)


def test_megatron_keeps_its_lowest_rate_too_and_needs_the_override_flag(tmp_path):
    stop_at_start("megatron", tmp_path)
    told = exported(REWARMED, "megatron", decided={"start": START}, checkpoint_min_lr=4e-4)
    assumed = exported(REWARMED, "megatron", decided={"start": START})
    for export, is_right in ((told, True), (assumed, False)):
        rates = updates("megatron", export, tmp_path, resume=True).rates
        assert (rates == pytest.approx(export.schedule.lr[START:])) == is_right
    assert "take that to be 0;" in assumed.not_carried["min_lr"]
    without = SimpleNamespace(text=told.text.replace("--override-opt_param-scheduler", ""))
    with pytest.raises(AssertionError, match="do not match"):
        updates("megatron", without, tmp_path, resume=True)


def with_megatron_adapter(plan):
    def adapt(scheduler, args):
        megatron.use_schedule(scheduler, plan, global_batch_size=args.global_batch_size)

    return {"adapt": adapt}


def with_olmo_core_adapter(plan, change=lambda config: None):
    def adapt(config):
        config.train_module.scheduler = olmo_core_scheduler(plan)
        change(config)

    return {"adapt": adapt}


def with_torchtitan_adapter(plan):
    def adapt(optimizers, step):
        for optimizer in optimizers:
            ScheduleLR(optimizer, plan, start_step=step)

    return {"adapt": adapt}


ADAPTERS = {
    "megatron": with_megatron_adapter,
    "olmo-core": with_olmo_core_adapter,
    "torchtitan": with_torchtitan_adapter,
    "deepspeed": lambda plan: {"scheduler": partial(ScheduleLR, schedule=plan, start_step=START)},
}


def test_megatron_resumes_a_run_whose_batch_has_ramped(tmp_path):
    first = Schedule(constant(14, 4e-3, warmup=2).lr, [4] * 6 + [12] * 8)
    past = stop_at_start("megatron", tmp_path, first)
    plan = Schedule([*past, *linear(12, 4e-3).lr], [4] * 6 + [12] * 14)
    write_schedule(plan, tmp_path / "rest.csv", RUN | {"start": START})
    export = nearest_builtin(tmp_path / "rest.csv", "megatron", sequence_length=SEQUENCE)
    for options in ({}, with_megatron_adapter(tmp_path / "rest.csv")):
        seen = updates("megatron", export, tmp_path, resume=True, **options)
        assert seen.rates == pytest.approx(plan.lr[START:]) and set(seen.batches) == {12}


@pytest.mark.parametrize("name", ADAPTERS)
def test_an_adapter_takes_a_checkpoint_on_exactly(name, tmp_path, recwarn):
    stop_at_start(name, tmp_path)
    write_schedule(REWARMED, tmp_path / "rest.csv", RUN | {"start": START})
    export = exported(tmp_path / "rest.csv", name)
    seen = updates(name, export, tmp_path, resume=True, **ADAPTERS[name](tmp_path / "rest.csv"))
    assert seen.rates == pytest.approx(REWARMED.lr[START:])
    assert not [warning for warning in recwarn if "/optsched/" in warning.filename]


@pytest.mark.parametrize("name", ["megatron", "olmo-core"])
def test_an_adapter_refuses_another_length_and_calls_out_another_decay(name, tmp_path):
    export = exported(linear(4, 1.0), name)
    with pytest.raises(InputError, match="12"):
        updates(name, export, tmp_path, **ADAPTERS[name](FIRST))
    plan = SimpleNamespace(schedule=linear(4, 1e-3), weight_decay=0.2)
    with pytest.warns(UserWarning, match="decay of 0.2, and the optimizer has 0.07"):
        seen = updates(name, export, tmp_path, **ADAPTERS[name](plan))
    assert seen.rates == pytest.approx(plan.schedule.lr)


def test_olmo_cores_other_groups_keep_their_ratio_and_its_batch_is_checked(tmp_path):
    def halve(config):
        config.train_module.optim.group_overrides[0].opts["lr"] = 0.5

    plan = SimpleNamespace(schedule=linear(4, 1e-3), batch=24)
    options = with_olmo_core_adapter(plan, halve)
    with pytest.warns(UserWarning, match="batch of 24 tokens, .* is 12"):
        seen = updates("olmo-core", exported(linear(4, 1.0), "olmo-core"), tmp_path, **options)
    assert seen.groups == pytest.approx(np.outer(plan.schedule.lr, [0.5, 1]))
