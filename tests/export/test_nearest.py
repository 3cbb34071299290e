"""The search for the nearest built-in schedule. tests/integrations replays what it finds."""

from typing import get_args

import numpy as np
import pytest

from optsched import InputError, Schedule, schedules
from optsched.export import TrainerName, nearest_builtin

TRAINERS = get_args(TrainerName)


@pytest.mark.parametrize("steps", [8000, 10**7])
def test_a_plan_that_is_built_in_gets_its_own_settings_back(steps):
    plan = schedules.warmup_stable_decay(
        steps, 3e-4, steps // 5, warmup=100, floor=0.1, decay="one_minus_sqrt"
    )
    settings = nearest_builtin(plan, "megatron").settings
    assert settings.pop("lr-wsd-decay-iters") == pytest.approx(steps // 5, rel=1e-4)
    assert settings == {
        "train-iters": steps,
        "lr": 3e-4,
        "min-lr": 3e-5,
        "lr-warmup-iters": 100,
        "lr-warmup-init": 3e-6,
        "lr-decay-iters": steps,
        "lr-decay-style": "WSD",
        "lr-wsd-decay-style": "minus_sqrt",
    }


def test_the_plainest_of_equal_schedules_is_named():
    assert nearest_builtin(schedules.linear(1000, 5e-5, warmup=50), "transformers").settings == {
        "max_steps": 1000,
        "learning_rate": 5e-5,
        "warmup_steps": 50,
        "lr_scheduler_type": "linear",
    }


def test_a_polynomials_power_is_found():
    settings = nearest_builtin(schedules.polynomial(500, 0.1, 2.5), "transformers").settings
    assert settings["lr_scheduler_kwargs"] == {"power": 2.5, "lr_end": 0}


@pytest.mark.parametrize("trainer", TRAINERS)
def test_every_trainer_follows_a_cosine_but_for_its_warm_up(trainer):
    plan = schedules.cosine(5000, 1e-3, warmup=200, floor=0.1)
    export = nearest_builtin(plan, trainer)
    assert export.largest_gap <= 2 / 200 + 1e-9
    assert export.schedule.lr[201:] == pytest.approx(plan.lr[201:], abs=3e-7)


@pytest.mark.parametrize("trainer", ["deepspeed", "olmo"])
def test_a_short_decay_is_never_rounded_to_none(trainer):
    export = nearest_builtin(schedules.warmup_stable_decay(8000, 0.5, 400, warmup=50), trainer)
    assert export.schedule.lr[-1] < 0.005 and export.typical_gap > 0.3


@pytest.mark.parametrize("trainer", TRAINERS)
@pytest.mark.parametrize("seed", range(6))
def test_any_rates_give_a_run_of_their_length_that_peaks_no_higher(trainer, seed):
    rates = np.random.default_rng(seed).random([1, 2, 3, 7, 50, 300][seed])
    export = nearest_builtin(np.sort(rates) if seed == 3 else rates, trainer)
    assert export.schedule.steps == len(rates)
    assert export.schedule.lr.max() <= rates.max() * (1 + 1e-5)


@pytest.mark.parametrize(
    ("plan", "trainer", "message"),
    [
        (Schedule([0.1], beta=0.5), "olmo", "rate alone"),
        ([0, 0], "olmo", "Every rate"),
        ([0.1], "keras", "one of transformers"),
    ],
)
def test_what_cannot_be_exported_is_refused(plan, trainer, message):
    with pytest.raises(InputError, match=message):
        nearest_builtin(plan, trainer)
