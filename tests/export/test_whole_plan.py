"""A plan's weight decay, batch, ramp and start, and the choice by loss."""

import json
from typing import get_args

import numpy as np
import pytest

from optsched import InputError, Model, PowerLaw, Schedule, evaluate, write_schedule
from optsched.export import TrainerName, nearest_builtin
from optsched.schedules import constant, cosine, linear, warmup_stable_decay

TRAINERS = get_args(TrainerName)
PLAN = cosine(400, 3e-4, warmup=20)


def batched(schedule, batch):
    return Schedule(schedule.lr, batch, lengths=schedule.lengths)


@pytest.mark.parametrize(
    ("trainer", "lines"),
    [
        ("transformers", ["--weight_decay 0.05"]),
        ("megatron", ["--weight-decay 0.05", "--global-batch-size 256"]),
        ("torchtitan", ["[0].weight_decay = 0.05", "num_tokens_per_train_step = 524288"]),
        ("deepspeed", ['"weight_decay": 0.05', '"train_batch_size": 256']),
        ("olmo", ["--optimizer.weight_decay=0.05", "--global_train_batch_size=256"]),
        ("olmo-core", ["optim.weight_decay = 0.05", "global_batch_size = 524288"]),
    ],
)
def test_what_is_saved_beside_a_plan_is_printed_or_listed(trainer, lines, tmp_path):
    saved = {"weight_decay": 0.05, "parameters": 1e9, "factors": {"optimizer": "muon"}}
    write_schedule(batched(PLAN, 2**19), tmp_path / "plan.csv", saved)
    export = nearest_builtin(tmp_path / "plan.csv", trainer, sequence_length=2048)
    assert all(line in export.text for line in lines)
    assert "muon" in export.not_carried["optimizer"]
    assert "1,000,000,000" in export.not_carried["parameters"]
    assert ("batch" in export.not_carried) == (trainer == "transformers")
    assert "256 sequences of 2,048" in export.notes[-1]


def test_a_decay_of_zero_is_stated_too():
    assert "--weight-decay 0" in nearest_builtin(PLAN, "megatron", decided={"weight_decay": 0}).text


def test_a_batch_is_never_printed_in_the_wrong_unit():
    plan = batched(PLAN, 4096)
    unknown = nearest_builtin(plan, "megatron")
    assert "batch" not in unknown.text and "--sequence-length" in unknown.not_carried["batch"]
    examples = nearest_builtin(plan, "torchtitan", sequence_length=1)
    assert "4096" not in examples.text and "counts tokens" in examples.not_carried["batch"]
    logged = nearest_builtin(plan, "olmo-core", decided={"start": 100}, sequence_length=8192)
    assert "batch" not in logged.text and logged.notes[-1] == "Keep the batch that the run has."
    with pytest.raises(InputError, match="less than one sequence"):
        nearest_builtin(plan, "megatron", sequence_length=8192)


@pytest.mark.parametrize("steps", [1000, 3 * 10**6])
def test_a_batch_in_whole_sequences_keeps_the_plans_tokens(steps):
    plan = batched(cosine(steps, 3e-4, warmup=100), 2500)
    export = nearest_builtin(plan, "olmo", sequence_length=2000)
    assert export.settings["global_train_batch_size"] == 1
    assert export.settings["max_duration"] == export.schedule.steps == steps * 1.25
    assert export.settings["scheduler.name"] == "cosine_with_warmup"
    assert export.settings["optimizer.learning_rate"] == 3e-4
    assert export.schedule.samples == plan.samples


def test_a_ramp_of_megatrons_own_kind_gets_its_flags_back():
    batches = np.repeat([32, 64, 96, 128], [120, 60, 40, 280])
    export = nearest_builtin(batched(constant(500, 1e-3), batches), "megatron", sequence_length=1)
    assert export.settings["rampup-batch-size"] == [32, 32, 11520]
    assert export.settings["train-samples"] == batches.sum()
    assert (export.schedule.batch == batches).all() and export.largest_gap < 1e-9


def test_olmo_core_undoes_its_own_scaling_of_the_rate():
    plan = batched(constant(700, 1e-3, warmup=20), np.repeat([64, 128, 256], [400, 200, 100]))
    export = nearest_builtin(plan, "olmo-core", sequence_length=16)
    assert (export.schedule.batch == plan.batch).all() and export.largest_gap < 0.005


@pytest.mark.parametrize("trainer", ["transformers", "torchtitan", "deepspeed", "olmo"])
def test_a_ramp_that_is_not_carried_becomes_a_decay_over_the_same_tokens(trainer):
    plan = batched(constant(700, 1e-3, warmup=20), np.repeat([64, 256, 1024], [600, 80, 20]))
    export = nearest_builtin(plan, trainer, sequence_length=1)
    assert "has none" in export.not_carried["batch_ramp"]
    assert len(set(export.schedule.batch)) == 1
    assert export.schedule.samples == pytest.approx(plan.samples, rel=2e-3)
    assert export.schedule.batch[0] % 64 == 0
    assert export.schedule.lr[-1] < 0.45e-3


@pytest.mark.parametrize(
    ("trainer", "steps"), [*((trainer, 400) for trainer in TRAINERS), ("olmo", 2 * 10**6)]
)
def test_a_cooldown_from_now_is_fitted_from_now(trainer, steps):
    start, rest = steps // 2 + 1, linear(steps - steps // 2 - 1, 0.4)
    plan = Schedule([0.1, 0.4, *rest.lr], lengths=[1, start - 1, *rest.lengths])
    export = nearest_builtin(plan, trainer, decided={"start": start})
    assert export.start == start and export.largest_gap < 0.011
    assert export.schedule.lr_at(0) == 0.1


def test_a_second_warm_up_is_listed_unless_the_host_can_follow_it():
    rest = warmup_stable_decay(200, 0.517, 100, warmup=20)
    plan, decided = [*cosine(100, 0.4, warmup=10).lr, *rest.lr], {"start": 100}
    titan, core = (nearest_builtin(plan, t, decided=decided) for t in ("torchtitan", "olmo-core"))
    assert titan.settings["lr"] == pytest.approx(0.517, rel=0.1)
    assert "jumps" in titan.not_carried["rewarmup"]
    assert core.largest_gap < 0.005 and not core.not_carried


@pytest.mark.parametrize("trainer", TRAINERS)
@pytest.mark.parametrize("seed", range(2))
def test_any_plan_gives_a_run_of_about_its_tokens(trainer, seed):
    rng, steps = np.random.default_rng(seed), [2, 9][seed]
    plan = Schedule(rng.random(steps), np.sort(rng.integers(4, 40, steps)))
    for start in {0, steps // 2, steps - 1}:
        decided = {"start": start, "batch": plan.batch[-1]}
        export = nearest_builtin(plan, trainer, decided=decided, sequence_length=3)
        assert abs(export.schedule.samples - plan.samples) <= export.schedule.batch.max()
        assert export.schedule.lr.max() <= plan.lr.max() * (1 + 1e-5)
        json.dumps(export.settings, allow_nan=False)


MODEL = Model(PowerLaw(3.5, 5, 64), noise=0.5, batch=5)


def loss(schedule):
    return evaluate(schedule, MODEL).excess_loss


@pytest.mark.parametrize("trainer", ["deepspeed", "olmo"])
def test_with_a_forecast_the_lowest_loss_is_chosen_and_quoted(trainer):
    plan = warmup_stable_decay(600, 0.8, 120, warmup=10)
    export = nearest_builtin(plan, trainer, loss=loss)
    assert (export.plan_loss, export.loss) == (loss(plan), loss(export.schedule))
    assert export.loss < loss(nearest_builtin(plan, trainer).schedule)
    rivals = [family(600, 0.8, warmup=10) for family in (cosine, linear, constant)]
    assert export.loss <= min(map(loss, rivals)) * 1.005  # The hosts count a step differently.
    assert export.schedule.lr.max() <= 0.8


def test_a_plan_that_is_built_in_is_not_swapped_for_a_better_one():
    export = nearest_builtin(constant(600, 0.8, warmup=10), "megatron", loss=loss)
    assert export.settings["lr-decay-style"] == "constant"


@pytest.mark.parametrize(
    "damage",
    [
        lambda text: text[:20],
        lambda text: text.replace("0.05", '"much"'),
        lambda text: text.replace("400", "900"),
    ],
)
def test_a_damaged_or_stale_sidecar_is_left_out_aloud(damage, tmp_path):
    write_schedule(PLAN, tmp_path / "plan.csv", {"weight_decay": 0.05, "steps": 400})
    sidecar = tmp_path / "plan.csv.json"
    sidecar.write_text(damage(sidecar.read_text()))
    with pytest.warns(UserWarning, match="plan.csv.json is left out"):
        assert "weight" not in nearest_builtin(tmp_path / "plan.csv", "megatron").text


def test_a_checkpoints_rates_are_asked_for_only_where_they_count():
    with pytest.raises(InputError, match="for a new run"):
        nearest_builtin(PLAN, "megatron", checkpoint_lr=0.1)
    with pytest.raises(InputError, match="OLMo does not keep it"):
        nearest_builtin(PLAN, "olmo", decided={"start": 9}, checkpoint_min_lr=0)


def test_a_plan_to_carry_on_keeps_the_runs_own_floor():
    plan = cosine(400, 3e-4, warmup=20, floor=0.1)
    export = nearest_builtin(plan, "megatron", decided={"start": 10, "action": "carry on"})
    assert export.schedule.lr[21:] == pytest.approx(plan.lr[21:], rel=1e-3)
    assert "need no change" in export.notes[0] and not export.not_carried


def test_a_rate_that_rose_with_a_dropped_ramp_is_not_kept_for_the_smaller_batch():
    batches = np.repeat([64, 256], [400, 100])
    export = nearest_builtin(Schedule(1e-4 * np.sqrt(batches), batches), "olmo", sequence_length=1)
    assert set(export.schedule.batch) == {128}
    assert export.schedule.lr == pytest.approx(1e-4 * np.sqrt(128), rel=1e-5)
