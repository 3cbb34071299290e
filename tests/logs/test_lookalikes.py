"""Values that would pass for another series, or for another step, if read by their names alone."""

import json
import math

import pytest

from optsched.logs import LogOptions, inspect_logs

STEPS = list(range(50, 3001, 50))
EVALUATED = list(range(500, 3001, 500))


def loss(step):
    return round(2 + 30 / (step + 20) ** 0.5, 4)


def held(step):
    return round(loss(step) + 1, 4)


def read(folder, training, evaluation="", **options):
    """Read a run that prints `training` every 50 steps, and `evaluation` after each epoch."""
    lines = []
    for t in STEPS:
        done, into = divmod(t - 1, 500)
        values = {"t": t, "micro": 8 * t, "e": done + 1, "i": into + 1, "x": loss(t), "v": held(t)}
        values["shown"] = f"{held(500 * done):.3f}" if done else "n/a"
        lines += [training.format(**values)] + [evaluation.format(**values)] * (t in EVALUATED)
    (folder / "log").write_text("\n".join(filter(None, lines)) + "\n")
    (run,) = inspect_logs([folder / "log"], LogOptions(**options))
    return run


def points(curve):
    return list(zip(curve.steps.tolist(), curve.values.tolist(), strict=True))


TRAINING = [(t, loss(t)) for t in STEPS]
HELD_OUT = [(t, held(t)) for t in EVALUATED]


@pytest.mark.parametrize(
    ("training", "evaluation", "warning"),
    [
        ("iter {micro} step {t}: loss {x}", "step {micro}: val loss {v}", "does not count"),
        (
            "Epoch {e} | iter {micro} step {t} | loss train: {x}, val: {shown} |",
            "iter {micro}: val loss {v}",
            "repeated on the lines of training",
        ),
        (
            '{{"lr": 0.001, "loss": {x}, "epoch": {e}, "step": {t}}}',
            '{{"accuracy/top1": 51.2, "loss": {v}, "step": {e}}}',
            "count steps of their own",
        ),
        (
            "step {t}, loss = {x}",
            "*** Evaluating perplexity, Epoch {e}/6 ***\nppl: 20.1, loss: {v}",
            "follows a heading",
        ),
        (
            "[train] Step {t} out of 3000 | Loss --> {x}",
            "[eval] Step {t} out of 3000 | Loss --> {v}",
            "",
        ),
    ],
    ids=["micro-batches", "an echo", "MMEngine", "a wordy heading", "arrows"],
)
def test_both_losses_are_at_their_steps(tmp_path, training, evaluation, warning):
    run = read(tmp_path, training, evaluation)
    assert (points(run.training), points(run.held_out)) == (TRAINING, HELD_OUT)
    assert warning in " ".join(run.warnings)


@pytest.mark.parametrize(
    "training",
    [
        "I0301 10:11:12.123456 1401 writer.py:48] [{t}] accuracy=0.5, loss={x}",
        'DLLL {{"step": [{e}, {i}], "data": {{"average_loss": {x}}}}}',
        "step {t} loss(100): {x}",
        "Step({t}): loss {x}",
        "loss({x}): step {t}",
        "E{e} S{t} loss {x}",
        "ep{e} it{t} loss {x}",
        "#{t} loss={x}",
    ],
)
def test_counts_that_hide_in_brackets_and_names(tmp_path, training):
    assert points(read(tmp_path, training).training) == TRAINING


def test_a_unit_in_a_name_is_not_its_value(tmp_path):
    run = read(tmp_path, "step:{t} - train/loss:{x} - train/lr(1e-3):0.{t}")
    assert points(run.training) == TRAINING and not run.rates


def test_an_evaluation_that_prints_like_training_does_not_replace_it(tmp_path):
    lines = "Step... ({t} | Loss: {x}, Learning Rate: 0.001)", "Step... ({t} | Loss: {v}, Acc: 0.5)"
    run = read(tmp_path, *lines)
    assert points(run.training) == TRAINING
    assert "`loss_column` 'loss (other lines)'" in " ".join(run.warnings)
    asked = read(tmp_path, *lines, loss_column="loss (other lines)")
    assert points(asked.losses["loss (other lines)"]) == HELD_OUT


def test_evaluations_that_come_first_at_doubling_steps_keep_them(tmp_path):
    steps = [2**power for power in range(1, 9)]
    rows = [{"step": t, name: loss(t)} for t in steps for name in ("val_loss", "loss")]
    (tmp_path / "log").write_text("\n".join(map(json.dumps, rows)))
    (run,) = inspect_logs([tmp_path / "log"])
    assert run.held_out.steps.tolist() == steps


@pytest.mark.parametrize(("epoch", "is_doubted"), [(1, False), (2, True)])
def test_a_lone_later_epoch_is_named(tmp_path, epoch, is_doubted):
    run = read(tmp_path, f"epoch {epoch} - iter {{t}}/3000 - loss {{x}}")
    assert ("holds only epoch" in " ".join(run.warnings)) == is_doubted


def table(folder, header, rows):
    (folder / "log.csv").write_text("\n".join([header, *(",".join(map(str, r)) for r in rows)]))
    (run,) = inspect_logs([folder / "log.csv"])
    return run


@pytest.mark.parametrize("has_means", [True, False])
def test_lightnings_losses_of_single_batches_are_not_the_evaluations(tmp_path, has_means):
    rows = []
    for t in STEPS:
        epoch = (t - 1) // 500
        rows.append((epoch, t, loss(t), "", ""))
        if t in EVALUATED:
            rows += [("", 20 * epoch + k, "", held(t) + (-1) ** k / 4, "") for k in range(20)]
            rows += [(epoch, t, "", "", held(t))] * has_means
    header = "epoch,step,train_loss,val_loss_step," + ("val_loss_epoch" if has_means else "other")
    run = table(tmp_path, header, rows)
    assert run.held_out.steps.tolist() == EVALUATED
    assert run.held_out.values == pytest.approx(list(map(held, EVALUATED)))
    assert ("averaged" in " ".join(run.warnings)) != has_means


@pytest.mark.parametrize(
    "header",
    [
        "step,loss,eval_train_loss,eval_validation_loss",
        "step,loss,train_eval_loss,test_loss",
        "step,train/loss,eval/train_loss,train/eval_loss",
        "step,learning/loss,eval/total_loss,eval/avg_loss",
        "Iteration,TrainingLoss,other,ValidationLoss",
        "total_steps,loss,other,val_loss",
        "update_step,loss,num_steps,val_loss",
    ],
)
def test_the_held_out_loss_is_the_mean_on_other_data(tmp_path, header):
    run = table(tmp_path, header, [(t, loss(t), 9000 - t, held(t)) for t in EVALUATED])
    assert points(run.held_out) == HELD_OUT
    assert run.training.values.tolist() == list(map(loss, EVALUATED))


def test_a_series_written_again_by_samples_is_left_out_aloud(tmp_path):
    tags = [("lm loss", 1), ("lm loss vs samples", 512)]
    rows = [(tag, t * size, loss(t)) for t in STEPS for tag, size in tags]
    run = table(tmp_path, "tag,step,value", rows)
    assert list(run.losses) == ["lm loss"] and points(run.training) == TRAINING
    assert "repeat other series" in " ".join(run.warnings)


@pytest.mark.parametrize(
    ("tag", "unit"), [("Train/Samples/train_loss", "examples"), ("lm loss vs tokens", "tokens")]
)
def test_a_tag_may_say_what_its_steps_count(tmp_path, tag, unit):
    run = table(tmp_path, "tag,step,value", [(tag, 512 * t, loss(t)) for t in STEPS])
    assert run.step_unit == unit


@pytest.mark.parametrize(
    "prefix",
    [
        " 0: ",
        "[default7]:",
        "^[[B^[[A",
        "10.0.0.12: ",
        "[1,0]<stdout>:",
        "{t}.5s\t{t}\t",
        "2024-03-01T10:11:12.{t}Z ",
    ],
)
def test_a_launchers_prefix_hides_no_step(tmp_path, prefix):
    run = read(tmp_path, prefix + "s:{t} trl:{x}", prefix + "s:{t} tel:{v}")
    assert (points(run.training), points(run.held_out)) == (TRAINING, HELD_OUT)


def test_a_step_before_a_colon_is_no_rank(tmp_path):
    assert points(read(tmp_path, " {t}: 9.1, {x} avg loss, 0.001 rate").training) == TRAINING


def test_lines_that_are_printed_twice_count_once(tmp_path):
    run = read(tmp_path, "\n".join(["{{'loss': {x}, 'learning_rate': 0.001}}"] * 2))
    assert points(run.training) == [(row, loss(t)) for row, t in enumerate(STEPS, 1)]
    assert "repeated 2 times" in " ".join(run.warnings)


def test_source_code_that_is_printed_again_holds_no_loss(tmp_path):
    parts = ["".join(f"step:{t} val_loss:{held(t)}\n" for t in x) for x in (STEPS[:30], STEPS[30:])]
    (tmp_path / "log").write_text("".join("    loss = 15 * x\n" + part for part in parts))
    (run,) = inspect_logs([tmp_path / "log"])
    assert list(run.losses) == ["val_loss"]


@pytest.mark.parametrize("last_step", [3000, 3100])
def test_the_best_checkpoint_loaded_at_the_end_is_not_the_last_step(tmp_path, last_step):
    curve = [(t, 1 + abs(t - 2000) / 7001 + 1 / 7) for t in EVALUATED]
    run = table(tmp_path, "step,eval_loss", [*curve, (last_step, curve[3][1])])
    assert points(run.held_out) == curve
    assert "equals that of step 2,000" in " ".join(run.warnings)


def bar(done, total, rest=""):
    return f"{100 * done // total}%|██ | {done}/{total} [00:01<00:02, 180.12it/s{rest}]"


def test_the_bar_that_is_redrawn_below_a_line_gives_its_step(tmp_path):
    text = "".join(
        f"\r{bar(t - t // 50 % 7, 3000)}\r{{'loss': {loss(t)}}}\n\r{bar(t, 3000)}" for t in STEPS
    )
    (tmp_path / "log").write_text(text, encoding="utf-8")
    assert points(inspect_logs([tmp_path / "log"])[0].training) == TRAINING


def test_a_bar_that_is_set_back_for_the_next_epoch_is_no_resume(tmp_path):
    lines, shown = [], ""
    for t in STEPS:
        epoch, done = divmod(t - 1, 500)
        lines.append(f"Epoch {epoch}: " + bar(done + 1, 500, f", loss={loss(t)}{shown}"))
        if t in EVALUATED:
            shown = f", val_loss={held(t)}"
            ends = [(epoch, 500), (epoch, 0), (epoch + 1, 0)][: 1 if t == STEPS[-1] else 3]
            lines += [f"Epoch {e}: " + bar(i, 500, f", loss={loss(t)}{shown}") for e, i in ends]
    (tmp_path / "log").write_text("\r".join(lines) + "\n", encoding="utf-8")
    (run,) = inspect_logs([tmp_path / "log"])
    assert (points(run.training), points(run.held_out)) == (TRAINING, HELD_OUT)


@pytest.mark.parametrize("filler", [0, -1, "nan"])
def test_fillers_between_evaluations_are_no_losses(tmp_path, filler):
    rows = [(t, loss(t), held(t) if t in EVALUATED else filler) for t in [*STEPS, 3050]]
    run = table(tmp_path, "step,loss,val_loss", rows)
    assert points(run.held_out) == HELD_OUT and "between evaluations" in " ".join(run.warnings)


def test_a_divergence_among_fillers_is_kept(tmp_path):
    rows = [(t, held(t) if t in EVALUATED[:4] else "nan") for t in STEPS]
    found = points(table(tmp_path, "step,val_loss", rows).held_out)
    assert found[:4] == HELD_OUT[:4] and found[4][0] == 2500 and math.isnan(found[4][1])


def test_a_nan_before_the_next_name_is_a_loss(tmp_path):
    lines = [f"step {t} loss {loss(t) if t < 3000 else 'nan'} lr 0.001\n" for t in STEPS]
    (tmp_path / "log").write_text("".join(lines))
    (run,) = inspect_logs([tmp_path / "log"])
    assert run.training.steps.tolist() == STEPS and math.isnan(run.training.values[-1])


def test_the_stages_of_a_pipeline_that_have_no_loss_are_left_out(tmp_path):
    line = "[rank{}]:[titan] step: {{t}}  loss: {}  memory: 1.2GiB(0.8%)  tps: 5,756"
    run = read(tmp_path, line.format(3, "{x}") + "\n" + line.format(0, "-4.0000"))
    assert points(run.training) == TRAINING
