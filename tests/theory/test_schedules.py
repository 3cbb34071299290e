import json
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from optsched import InputError, Schedule, read_schedule, schedules, write_schedule
from optsched.export import nearest_builtin
from optsched.files.results import atomic_path
from optsched.schedules import as_schedule
from optsched.schedules.grid import block_lengths

seeded = settings(derandomize=True, max_examples=40, deadline=None, database=None)


@pytest.mark.parametrize(
    ("schedule", "expected"),
    [
        (schedules.constant(4, 2, warmup=4), [0.5, 1, 1.5, 2]),
        (schedules.power_law(4, 6, 1, warmup=1), [6, 6, 3, 2]),
        (schedules.polynomial(4, 16, 2), [16, 9, 4, 1]),
        (schedules.linear(4, 1, warmup=2, floor=0.5), [0.5, 1, 1, 0.75]),
        (schedules.cosine(3, 4), [4, 3, 1]),
        (schedules.one_minus_sqrt(4, 2), [2, 1, 2 - math.sqrt(2), 2 - math.sqrt(3)]),
        (schedules.warmup_stable_decay(6, 2, 2, warmup=2), [1, 2, 2, 2, 2, 1]),
        (schedules.warmup_stable_decay(3, 2, 0), [2, 2, 2]),
    ],
)
def test_families_follow_their_formulas(schedule, expected):
    np.testing.assert_allclose(schedule.lr, expected)


def test_a_long_family_is_a_fine_staircase():
    schedule = schedules.linear(10**9, 1, warmup=10**6)
    assert schedule.steps == 10**9
    for step, rate in [(0, 1e-6), (499_999, 0.5), (10**8, 0.9009), (10**9 - 1, 1.001e-9)]:
        assert schedule.lr_at(step) == pytest.approx(rate, rel=3e-3)


@seeded
@given(steps=st.integers(1, 10**9), ratio=st.floats(0.005, 0.2))
def test_blocks_are_powers_of_two_that_cover_the_run(steps, ratio):
    lengths = block_lengths(steps, ratio)
    assert lengths.sum() == steps and not (lengths & (lengths - 1)).any()


@seeded
@given(
    rows=st.lists(
        st.tuples(st.floats(0, 1e9), st.integers(1, 10**12), st.floats(1e-9, 1)),
        min_size=1,
        max_size=9,
    ),
    length=st.sampled_from([1, 3, 10**8]),
    extras=st.booleans(),
)
def test_files_round_trip_exactly(tmp_path_factory, rows, length, extras):
    lr, *others = zip(*rows, strict=True)
    schedule = Schedule(lr, *(others if extras else ()), lengths=length)
    path = tmp_path_factory.mktemp("schedule") / "s.csv"
    write_schedule(schedule, path, {"why": "test"})
    assert read_schedule(path) == schedule
    assert json.loads(path.with_name("s.csv.json").read_text())["format_version"] == 1


@pytest.mark.parametrize("column", ["direct_lr", "average_weight"])
def test_a_newer_column_is_stored_and_is_refused_unless_asked_for(tmp_path, column):
    schedule, path = Schedule([0.5, 0.1], **{column: [0.25, 0.75]}), tmp_path / "s.csv"
    write_schedule(schedule, path)
    assert path.read_text().startswith(f"step,lr,{column}\n")
    assert json.loads(path.with_name("s.csv.json").read_text())["format_version"] == 2
    assert read_schedule(path) == as_schedule(path, follows=["lr", column]) == schedule
    assert schedule != Schedule([0.5, 0.1])
    for take in (as_schedule, lambda plan: nearest_builtin(plan, "megatron")):
        for plan in (schedule, path):
            with pytest.raises(InputError, match=f"the column {column},"):
                take(plan)


@pytest.mark.parametrize("count", [1, 123_457, 10**7])
def test_a_long_tail_average_has_exactly_its_steps(count):
    schedule = schedules.tail_average(10**7, 0.1, count, warmup=10)
    assert schedule.lengths[schedule.average_weight > 0].sum() == count
    assert schedule.average_weight.max() == pytest.approx(1 / count)


def test_other_columns_are_no_misspellings(tmp_path):
    (tmp_path / "s.csv").write_text("step,lr,average_lr,weight_decay,decoder_lr\n0,0.5,1,1,1\n")
    assert read_schedule(tmp_path / "s.csv") == Schedule([0.5])


def test_version_1_files_open(tmp_path):
    (tmp_path / "s.csv").write_text(
        "step,lr,batch,beta,length\n0,0.5,4,1.0,2000000\n2000000,0.1,8,0.5,1\n"
    )
    schedule = read_schedule(tmp_path / "s.csv")
    assert schedule == Schedule([0.5, 0.1], [4, 8], [1, 0.5], lengths=[2_000_000, 1])
    assert schedule.samples == 8_000_008


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("step,lr\n0,0.1\n1,nan\n", "line 3"),
        ("step,lr\n0,-0.1\n", "line 2: lr must be"),
        ("step,lr\n0,0.1\n1\n", "line 3"),
        ("step,lr\n1,0.1\n", "count from 0"),
        ("step,lr\n0,0.1\n2,0.1\n", "line 3: step is 2 where 1"),
        ("step,lr,beta\n0,0.1,0\n", "beta must be above 0"),
        ("step,lr,beta\n0,0.1,1.1\n", "beta must be above 0"),
        ("step,lr,batch\n0,0.1,2.5\n", "whole number"),
        ("step,lr,batch_size\n0,0.1,2\n", "rename it 'batch'"),
        ("step,lr,momentum\n0,0.1,0.9\n", "1 − momentum"),
        ("step,lr,avg_weight\n0,0.1,1\n", "rename it 'average_weight'"),
        ("step,lr,direct_lr\n0,0.1,-1\n", "line 2: direct_lr must be"),
        ("step,lr,average_weight\n0,0.1,0.5\n", "sum to 1 over its steps, not 0.5"),
        ("step,lr,average_weight,length\n0,0.1,1,2\n", "sum to 1 over its steps, not 2"),
        ("step,lr,length\n0,0.1,2e9\n", "at most 1,000,000,000"),
    ],
)
def test_bad_files_are_explained(tmp_path, text, message):
    (tmp_path / "s.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_schedule(tmp_path / "s.csv")


def test_an_interrupted_write_keeps_the_old_file(tmp_path):
    (tmp_path / "s.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_path(tmp_path / "s.csv") as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("s.csv", "old")]
