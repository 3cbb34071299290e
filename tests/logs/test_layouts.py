"""Every format of one run reads as that run."""

import json

import numpy as np
import pytest

from optsched.errors import InputError
from optsched.forecast import read_log
from optsched.schedules import Schedule, linear, write_schedule

pytestmark = pytest.mark.filterwarnings("error")

STEPS = list(range(0, 101, 10))
ROWS = [(t, round(0.2 - t / 1000, 3), round(3 - t / 100, 2)) for t in STEPS]


def table(header, row, rows=ROWS):
    return header + "\n" + "".join(row.format(*values) + "\n" for values in rows)


def records(make):
    return [record for row in ROWS for record in make(*row)]


def read(folder, content, **options):
    (folder / "log").write_text(content)
    return read_log(folder / "log", **options)


def assert_is_the_run(log):
    assert log.steps.tolist() == STEPS
    assert log.losses.tolist() == [row[2] for row in ROWS]
    np.testing.assert_allclose(log.schedule.lr, 0.2 - np.arange(100) / 1000)


PLAIN = table("step,lr,loss", "{},{},{}")
NAME = "lr-3e-4 loss - "
FORMATS = {
    "plain": PLAIN,
    "tsv": table("Iteration\tLearning Rate\tVal Loss", "{}\t{}\t{}"),
    "european": "My run\r\n\r\n" + PLAIN.replace(",", ";").replace(".", ",").upper(),
    "pandas": table(",step,lr,loss,loss_scale,note", "7,{},{},{},1024,fine"),
    "newest first": table("step,lr,loss", "{},{},{}", ROWS[::-1]),
    "wandb chart": table(
        f"train/global_step,{NAME}_step,{NAME}train/loss,{NAME}train/loss__MIN,{NAME}learning_rate",
        '"{0}","1","{2}","0","{1}"',
    ),
    "wandb history": table("_step,_runtime,trainer/global_step,lr,loss", "1,2.5,{},{},{}"),
    "lightning": table(
        "epoch,lr-AdamW/pg1,lr-AdamW/pg2,lr-AdamW-momentum,step,train_loss_epoch,train_loss_step",
        ",{1},{1},0.9,{0},,\n0,,,,{0},,{2}\n0,,,,{0},9,",
    ),
    "long": table("step,tag,value", "{0},train/lr,{1}\n{0},train/loss,{2}\n{0},accuracy,0.5"),
    "json lines": "\n".join(
        map(json.dumps, records(lambda t, r, x: [{"Step": t, "lr": r}, {"step": t, "loss": x}]))
    ),
    "json lines with remarks": "// my run\n```json\n"
    + "".join(json.dumps({"step": t, "lr": r, "loss": x}) + ",\n" for t, r, x in ROWS)
    + "```\n",
    "nested json": json.dumps(
        records(lambda t, r, x: [{"step": t, "train": {"lr": r, "loss": x}}])
    ),
    "json columns": json.dumps(
        dict(zip(["step", "lr", "loss"], np.array(ROWS).T.tolist(), strict=True))
    ),
    "trainer state": json.dumps(
        {
            "global_step": 100,
            "log_history": [
                *records(lambda t, r, x: [{"step": t, "learning_rate": r, "loss": x}]),
                {"step": 100, "train_loss": 2.5, "train_steps_per_second": 3.0},
            ],
        },
        indent=2,
    ),
}


@pytest.mark.parametrize("name", FORMATS)
def test_formats(tmp_path, name):
    assert_is_the_run(read(tmp_path, FORMATS[name]))


def test_rates_in_a_file_of_their_own_at_other_steps(tmp_path):
    (tmp_path / "lr.csv").write_text("Wall time,Step,Value\n1.5,0,0.2\n1.6,25,0.175\n1.7,100,0.1\n")
    losses = table("Wall time,Step,Value", "1.5,{0},{2}")
    assert_is_the_run(read(tmp_path, losses, lr_file=tmp_path / "lr.csv"))
    with pytest.raises(InputError, match="`lr_file`"):
        read(tmp_path, losses)


def test_columns_can_be_named(tmp_path):
    names = {"step_column": "N", "lr_column": "Alpha", "loss_column": "bpb"}
    assert_is_the_run(read(tmp_path, table("n,alpha,BPB,loss", "{},{},{},9"), **names))


def test_a_held_out_loss_is_preferred_aloud(tmp_path):
    with pytest.warns(UserWarning, match="'train_loss', 'val_loss'; using 'val_loss'"):
        assert_is_the_run(read(tmp_path, table("step,lr,train_loss,val_loss", "{},{},9,{}")))


def test_a_resume_voids_what_was_logged_after_its_checkpoint(tmp_path):
    abandoned = [(45, 0.9, 9), (50, 0.9, 9), (55, 0.9, 9), (105, 0.9, 9)]
    content = table("step,lr,loss", "{},{},{}", [*ROWS[:5], *abandoned, *ROWS[4:]])
    with pytest.warns(UserWarning, match="repeats steps"):
        assert_is_the_run(read(tmp_path, content))


def test_a_last_line_cut_short_is_left_out_aloud(tmp_path):
    with pytest.warns(UserWarning, match="cut short"):
        assert_is_the_run(read(tmp_path, FORMATS["json lines"] + '\n{"step": 110, "lo'))


def test_a_missing_warmup_is_restored_or_warned_of(tmp_path):
    late = table("step,lr,loss", "{0},0.1,{2}", ROWS[5:])
    rates = read(tmp_path, late, warmup=40).schedule.lr
    np.testing.assert_allclose(rates, 0.1 * np.minimum(np.arange(1, 101) / 40, 1))
    assert (read(tmp_path, late, warmup=0).schedule.lr == 0.1).all()
    with pytest.warns(UserWarning, match="starts at step 50.*`warmup`"):
        read(tmp_path, late)


def test_a_drop_between_flat_stretches_is_not_smeared(tmp_path):
    log = read(tmp_path, "step,lr,loss\n0,1,3\n10,1,2\n20,0.1,2\n30,0.1,1\n")
    assert log.schedule.lr.tolist() == [1] * 20 + [0.1] * 10


@pytest.mark.parametrize(
    "schedule", [linear(50, 0.1), Schedule([0.2, 0.1], lengths=[10**7, 5]), Schedule([1, 2], 4)]
)
def test_a_schedule_is_a_log_without_losses(tmp_path, schedule):
    write_schedule(schedule, tmp_path / "s.csv")
    log = read_log(tmp_path / "s.csv")
    assert log.schedule == schedule and not len(log.losses)


def test_a_long_log_becomes_a_staircase_with_the_same_sum(tmp_path):
    schedule = read(tmp_path, "step,lr,loss\n0,1,3\n100000000,0,2\n").schedule
    assert schedule.steps == 10**8
    assert schedule.lr @ schedule.lengths == pytest.approx(0.5e8)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (table("Step,lr,a - loss,b - loss", "{},{},{},1"), "'a - loss', 'b - loss'.*`loss_column`"),
        (table("step,lr/a,lr/b,loss", "{},{},1,{}"), "'lr/a', 'lr/b'.*`lr_column`"),
        (table("a/step,b/step,lr,loss", "{},1,{},{}"), "'a/step', 'b/step'.*`step_column`"),
        (table("run,step,lr,loss", "a,{0},{1},{2}\nb,{0},{1},{2}"), "several runs"),
        ("step,lr,loss\n0,1,2\n0.5,1,2\n", "line 3: step must be a whole number"),
        ("step,lr,loss\n0,1,2\n1,-1,2\n", "line 3: lr must be"),
        ("step,lr,loss\n0,1,2\n,1,2\n", "line 3: lr has no step"),
        ("step,lr,loss\n0,,2\n", "no values"),
        ('{"step": 0, "lr": 1}\nnonsense\n{"step": 1, "lr": 1}', "line 2"),
        ('{"step": 0, "lr": 1}\n{"step": 1, "lr": [1]}', "line 2: lr is"),
        ('{\n"log_history": [', "not valid JSON"),
        ('{"log_history": []}', "no logged values"),
    ],
)
def test_what_is_unclear_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_a_run_folder_is_read_by_its_usual_file(tmp_path):
    with pytest.raises(InputError, match="name the log files"):
        read_log(tmp_path)
    (tmp_path / "held_out.csv").write_text(PLAIN)
    assert_is_the_run(read_log(tmp_path))
