"""Layouts of whole runs: several in a file, one over files, folders, and what steps count."""

import gzip
import json
import math

import numpy as np
import pytest

from optsched.errors import InputError
from optsched.logs import LogOptions, inspect_logs

STEPS = list(range(10, 201, 10))


def loss(step, offset=0.0):
    return round(2 + 9 / math.sqrt(step + 1) + offset, 4)


LOSSES = list(map(loss, STEPS))


def rows(steps=STEPS, offset=0.0, rate=lambda t: 0.1):
    return "".join(f"{t},{rate(t)},{loss(t, offset)}\n" for t in steps)


def table(*arguments, **options):
    return "step,lr,loss\n" + rows(*arguments, **options)


def lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


def read(folder, *contents, **options):
    paths = [folder / f"log{number}" for number in range(len(contents))]
    for path, content in zip(paths, contents, strict=True):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return inspect_logs(paths, LogOptions(**options))


def said(run):
    return " ".join(run.warnings)


PAIRS = list(zip(STEPS, LOSSES, strict=True))
SHAPES = {
    "gzip": gzip.compress(table().encode()),
    "tensors in cells": "step,loss\n"
    + "".join(f"{t},\"tensor({x}, device='cuda:0')\"\n" for t, x in PAIRS),
    "markdown": "| step | loss |\n|---|---:|\n" + "".join(f"| {t} | {x} |\n" for t, x in PAIRS),
    "aligned, with messages": "Starting\nstep  loss   ms/step\n"
    + "".join(f"{t:4}  {x}  31.5\n" + "Saving the model\n" * (t == 100) for t, x in PAIRS),
    "a time a step": "time/step,step,loss\n" + "".join(f"0.{t},{t},{x}\n" for t, x in PAIRS),
    "optimizer steps": "global_step,optimizer_step,loss\n"
    + "".join(f"{2 * t},{t},{x}\n" for t, x in PAIRS),
    "MLflow's export": "run_id,key,value,step,timestamp\n"
    + "".join(f"ab,loss,{x},{t},17{t}\nab,acc,0.5,{t},17{t}\n" for t, x in PAIRS),
    "wide colons": "".join(f"step\u00a0{t}，loss：{x}\n" for t, x in PAIRS),
    "quoted numbers": json.dumps({"loss": [["1.5", str(t), str(x)] for t, x in PAIRS]}),
    "pairs by name": json.dumps({"loss": PAIRS, "accuracy": [[1, 0.5]]}),
    "objects by name": json.dumps({"loss": [{"step": t, "value": x} for t, x in PAIRS]}),
    "keyed by step": json.dumps({t: {"loss": x} for t, x in PAIRS}),
    "values keyed by step": json.dumps({"loss": dict(PAIRS)}),
    "pandas' columns": json.dumps(
        {"step": dict(enumerate(STEPS)), "loss": dict(enumerate(LOSSES))}
    ),
    "beside settings": json.dumps(
        {
            "config": {"lr": 3.0, "betas": [0.9, 0.95], "steps": 7},
            "history": [{"step": t, "loss": x, "parts": [{"a": 1}, {"a": 2}]} for t, x in PAIRS],
        }
    ),
    "objects one after another": "".join(
        json.dumps({"step": t, "loss": x}, indent=1) for t, x in PAIRS
    ),
    "settings on the first line": lines(
        [{"args": {"lr": 3.0, "max_steps": 9}}, *({"step": t, "loss": x} for t, x in PAIRS)]
    ),
    "MMEngine": lines(
        record
        for t, x in PAIRS
        for record in (
            {"base_lr": 1.0, "loss": x, "epoch": t // 10, "iter": t, "step": t},
            {"accuracy/top1": 43.1, "step": t // 10},
        )
    ),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_each_shape(tmp_path, shape):
    (run,) = read(tmp_path, SHAPES[shape])
    assert (run.loss().steps.tolist(), run.loss().values.tolist()) == (STEPS, LOSSES)
    assert run.step_unit == "updates"
    assert not run.rates or run.rates[0].values.max() == 0.1


def openmmlab(by_epoch):
    records = [{"env_info": "Linux", "seed": 3, "config": "lr = 0.5"}]
    for t, x in PAIRS:
        epoch, within = divmod(t - 1, 50)
        record = {"epoch": epoch + 1, "iter": within + 1 if by_epoch else t, "lr": 1 / t}
        records.append({"mode": "train", **record, "loss_cls": x / 2, "loss": x})
        if t % 50 == 0:
            records.append({"mode": "val", **record, "iter": 64, "loss": x + 1})
    return lines(records)


@pytest.mark.parametrize("by_epoch", [True, False])
def test_openmmlab_counts_its_evaluations_apart(tmp_path, by_epoch):
    (run,) = read(tmp_path, openmmlab(by_epoch))
    assert run.training.steps.tolist() == run.rates[0].steps.tolist() == STEPS
    assert run.held_out.steps.tolist() == [50, 100, 150, 200]
    assert ("taken to be 50 updates" in said(run)) == by_epoch


def test_an_epochs_unstated_length_can_be_given(tmp_path):
    (run,) = read(tmp_path, openmmlab(by_epoch=True), updates_per_step=57)
    assert run.held_out.steps.tolist() == [57, 114, 171, 228]


@pytest.mark.parametrize(
    "content",
    [
        "run,step,lr,loss\n" + "".join(f"a,{t},1,{loss(t)}\nb,{t},1,{loss(t, 1)}\n" for t in STEPS),
        table() + rows(offset=1),
        "".join(f"batch {t}/{200 + n} loss {loss(t, n)}\n" for n in (0, 1) for t in STEPS),
        json.dumps(
            {
                name: {"step": STEPS, "loss": [loss(t, offset) for t in STEPS]}
                for name, offset in (("adam", 0), ("sgd", 1))
            }
        ),
        "".join(f"step {t} loss {loss(t, offset)}\n" for offset in (0, 1) for t in STEPS),
    ],
)
def test_two_runs_in_one_file(tmp_path, content):
    one, other = read(tmp_path, content)
    assert one.loss().values.tolist() == LOSSES
    assert other.loss().values == pytest.approx(np.array(LOSSES) + 1)
    (chosen,) = read(tmp_path, content, run_name=other.label)
    assert chosen.name == other.name


def test_a_false_start_is_replaced_aloud(tmp_path):
    attempts = "".join(rows(STEPS[:2], offset=number / 10) for number in range(1, 9))
    (run,) = read(tmp_path, table(STEPS[:3], offset=0.05) + attempts + rows())
    assert run.loss().values.tolist() == LOSSES and "replace 19 earlier" in said(run)


def test_a_counter_that_is_reset_on_a_resume_carries_on(tmp_path):
    again = "".join(f"{t - 100},0.1,{loss(t)}\n" for t in STEPS[10:])
    (run,) = read(tmp_path, table(STEPS[:10]) + again)
    assert run.loss().steps.tolist() == STEPS and "starts again" in said(run)


def test_two_resumed_runs_find_their_own_parts(tmp_path):
    parts = [table(STEPS[cut], offset) for cut in (slice(12), slice(12, None)) for offset in (0, 1)]
    one, other = read(tmp_path, *parts)
    assert one.loss().values.tolist() == LOSSES
    assert other.loss().values == pytest.approx(np.array(LOSSES) + 1)


def test_runs_that_only_begin_late_are_not_joined(tmp_path):
    assert (
        len(read(tmp_path, table(STEPS[5:]), table(STEPS[5:], 0.01), table(STEPS[6:], 0.02))) == 3
    )


def test_a_cooldown_branches_and_keeps_its_source(tmp_path):
    cooldown = table(STEPS[9:15], -0.01, lambda t: (150 - t) / 500)
    source, branch = read(tmp_path, table(), cooldown)
    assert source.loss().values.tolist() == LOSSES and "branches from" in said(branch)
    assert branch.schedule.lr[[50, 125]] == pytest.approx([0.1, 0.05])


def test_an_earlier_checkpoints_state_is_not_a_second_run(tmp_path):
    (run,) = read(tmp_path, table(STEPS[:9]), table())
    assert run.loss().steps.tolist() == STEPS and "repeats the start" in said(run)


def test_a_folder_gives_each_run_below_it(tmp_path):
    for name, steps in (("a/checkpoint-90", STEPS[:9]), ("a/checkpoint-200", STEPS)):
        (tmp_path / name).mkdir(parents=True)
        history = [{"step": t, "loss": loss(t)} for t in steps]
        (tmp_path / name / "trainer_state.json").write_text(json.dumps({"log_history": history}))
    (tmp_path / "b").mkdir()
    (tmp_path / "b" / "metrics.csv").write_text(table(offset=1))
    assert [run.last_step for run in inspect_logs([tmp_path])] == [200, 200]


def test_a_series_logged_by_epoch_is_placed_by_its_time(tmp_path):
    (tmp_path / "metrics").mkdir()
    train = "".join(f"17{t:011} {x} {t}\n" for t, x in PAIRS)
    (tmp_path / "metrics" / "train_loss").write_text(train)
    held_out = "".join(f"17{50 * e + 51:011} {3 - e / 10} {e}\n" for e in range(4))
    (tmp_path / "metrics" / "val_loss").write_text(held_out)
    (run,) = inspect_logs([tmp_path])
    assert run.held_out.steps.tolist() == [50, 100, 150, 200]


def test_tokens_are_named_and_converted(tmp_path):
    content = "tokens,lr,loss\n" + "".join(f"{t * 2**24},0.1,{x}\n" for t, x in PAIRS)
    (run,) = read(tmp_path, content)
    assert run.step_unit == "tokens" and "`updates_per_step` 1/N" in run.obstacle
    assert read(tmp_path, content, updates_per_step=2**-24)[0].loss().steps.tolist() == STEPS


@pytest.mark.parametrize(
    "rate",
    [
        lambda t: round(1e-4 * (1 - t / 500), 6),  # Rounded.
        lambda t: 0.1 * 0.9 ** (t // 10),  # Cut by a factor.
    ],
)
def test_stairs_in_the_rate_are_not_always_micro_batches(tmp_path, rate):
    (run,) = read(tmp_path, table(range(1, 201), rate=rate))
    assert run.last_step == 200 and not run.warnings


def test_a_scheduler_that_steps_by_epoch_is_not_accumulation(tmp_path):
    cells = (f"{t // 20},{t},{math.cos(t // 20 / 7)},{loss(t)}\n" for t in range(200))
    assert read(tmp_path, "epoch,step,lr,loss\n" + "".join(cells))[0].last_step == 199


def test_a_held_out_loss_that_is_carried_forward_counts_once(tmp_path):
    cells = (f"{t},{x},{loss(t // 50 * 50)}\n" for t, x in PAIRS[4:])
    (run,) = read(tmp_path, "step,loss,val_loss\n" + "".join(cells))
    assert run.held_out.steps.tolist() == [50, 100, 150, 200]


def test_a_rounded_loss_that_levels_off_keeps_its_repeats(tmp_path):
    (run,) = read(tmp_path, "step,val_loss\n" + "".join(f"{t},{x:.1f}\n" for t, x in PAIRS[6:]))
    assert run.held_out.steps.tolist() == STEPS[6:]


def test_keras_history_has_rows_of_unknown_length(tmp_path):
    (run,) = read(tmp_path, json.dumps({"loss": LOSSES, "val_loss": LOSSES[1::2]}))
    assert run.step_unit == "logged rows" and "every 2 entries" in said(run)
    assert run.held_out.steps.tolist() == list(range(2, 21, 2))


def test_several_held_out_sets_leave_the_choice_open(tmp_path):
    cells = (f"{t},{x},{x + 1},{x + 2}\n" for t, x in PAIRS)
    (run,) = read(tmp_path, "step,loss,eval/c4/loss,eval/wiki/loss\n" + "".join(cells))
    with pytest.raises(InputError, match=r"'eval/c4/loss', 'eval/wiki/loss'.*`loss_column`"):
        run.loss()


def test_a_batch_column_is_kept_where_steps_are_skipped(tmp_path):
    (run,) = read(tmp_path, "step,lr,batch\n0,0.1,32\n50,0.1,64\n100,0.1,64\n")
    assert run.schedule.batch.tolist() == [32] * 50 + [64] * 50


def test_a_row_that_is_still_being_written_is_left_out_aloud(tmp_path):
    (run,) = read(tmp_path, table() + "210,0.")
    assert run.last_step == 200 and "line 22 is cut short" in said(run)
