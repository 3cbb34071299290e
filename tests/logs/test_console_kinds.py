"""Console text whose losses take more than a name and a value on one line to read."""

import random

import numpy as np
import pytest

from optsched.logs import LogOptions, inspect_logs

EPOCH = 170
EPOCHS = list(range(1, 13))
BATCHES = (50, 100, 150)
STEPS = [(e - 1) * EPOCH + i for e in EPOCHS for i in BATCHES]
ENDS = [e * EPOCH for e in EPOCHS]
CHATTER = "".join(f"Reading shard {i}\n" for i in range(400))


def loss(step):
    return round(2 + 30 / (step + 20) ** 0.5, 4)


def held(step):
    return round(loss(step) + 1, 4)


def printed(end="", step="", head=""):
    """A run that prints `head` before each epoch, `step` within it and `end` after it."""
    lines = []
    for e in EPOCHS:
        for template, i in [(head, 0), *((step, i) for i in BATCHES), (end, EPOCH)]:
            t = (e - 1) * EPOCH + i
            if template:
                lines.append(template.format(e=e, i=i, t=t, x=loss(t), v=held(t), r=1 / (t + 1e3)))
    return "\n".join(lines) + "\n"


def read(folder, text, encoding="utf-8", **options):
    (folder / "train.log").write_text(text, encoding=encoding)
    (run,) = inspect_logs([folder / "train.log"], LogOptions(**options))
    return run


def said(run):
    return " ".join(run.warnings)


CHINESE = "轮次 {e}/12 | 训练损失\uff1a{x} | 验证损失\uff1a{v} | 准确率: 52.3% | 学习率: {r}"
BY_EPOCH = {
    "Chinese": printed(CHINESE) + "最佳验证损失: 0.01 (轮次 7)\n",
    "Chinese ordinals": printed("第{e}轮\uff0c训练集loss: {x}\uff0c测试集上的Loss为{v}"),
    "Chinese CSV": "轮次,训练损失,验证损失\n" + printed("{e},{x},{v}"),
    "Korean": printed("에폭 {e} 훈련 손실: {x}, 검증 손실: {v}"),
    "Spanish": printed("Época {e}/12 | Loss Train: {x} | Loss Val: {v}"),
    "Russian": printed("Эпоха {e}: train loss {x}, val loss {v}"),
    "short names": printed("Epoch {e} tr_loss {x} va_loss {v}"),
    "a pair": printed("Epoch {e} | Train/Val Loss: {x} / {v}"),
    "a pair after the name": printed("Epoch {e}: loss (train/val) {x}/{v}, acc 0.9"),
    "splits after the values": printed("Epoch {e}: loss {x} (train), {v} (val)"),
    "after a metric": printed("Epoch {e} train acc 0.9, loss {x}\nEpoch {e} val acc 0.8, loss {v}"),
    "prose": printed("The loss of epoch {e} is {x}\nloss on the validation set: {v}"),
    "sections": printed("Epoch {e}\nTraining:\n  Loss: {x}\nValidation:\n  Acc: 0.9\n  Loss: {v}"),
    "sections with counts": printed(
        "[01.02.25|10:00:00] Training epoch: {e}\n[01.02.25|10:00:00] mean_loss: {x}\n"
        "[01.02.25|10:00:00] Eval epoch: {e}\n[01.02.25|10:00:00] mean_loss: {v}"
    ),
    "recaps": printed("Epoch {e} loss {x} val_loss {v}\nBest so far: epoch 1, val_loss 0.5"),
    "a marked line": printed("Epoch {e} loss {x}\nEpoch {e} val_loss {v}").replace(
        "Epoch 3 val", "Epoch 3 [best] val"
    ),
    "skorch": "  epoch    train_loss    valid_loss    cp     dur\n-------  -----  ----  --  ---\n"
    + printed("    {e}   \x1b[36m{x}\x1b[0m    {v}     +  2.28").replace("+", " ", 5),
    "fastai": CHATTER
    + "epoch     train_loss  valid_loss  time\n"
    + printed("{e}     {x}    {v}    12:49", "Epoch {e}/12 : |---| 3.26% [170/170 00:14<07:01]")
    + "   precision   recall   f1\n0   0.91   0.82   0.73\n",
    "a table with prefixes": "2025-01-01 10:00:00,123 - INFO - Epoch\tTrain Loss\tVal Loss\n"
    + printed("2025-01-01 10:00:00,123 - INFO - {e}\t{x}\t{v}"),
    "a drawn table": printed("│ Epoch │ Train Loss │ Val Loss │\n├───┼───┤\n│ {e} │ {x} │ {v} │"),
    "a late CSV": CHATTER + "epoch,note,loss,val_loss\n" + printed("{e},,{x},{v}") + "Done\n",
    "late JSON": CHATTER + printed('{{"epoch": {e}, "loss": {x}, "val": {{"loss": {v}}}}}'),
}


@pytest.mark.parametrize("way", BY_EPOCH)
def test_both_losses_of_each_epoch(tmp_path, way):
    run = read(tmp_path, BY_EPOCH[way])
    assert run.step_unit == "epochs"
    assert run.training.steps.tolist() == run.held_out.steps.tolist() == EPOCHS
    assert run.training.values.tolist() == list(map(loss, ENDS))
    assert run.held_out.values.tolist() == list(map(held, ENDS))
    assert ("follows a heading" in said(run)) == way.startswith("sections")
    assert "left out" not in said(run)


def test_chinese_as_windows_saves_it(tmp_path):
    run = read(tmp_path, printed(CHINESE), "gbk")
    assert run.held_out.values.tolist() == list(map(held, ENDS)) and run.rates


BAR = "10%|█ | {i}/170 [00:02<07:13,  1.31it/s, loss={x}]"
VAL_BAR = "Validating: 9%| | 2/30 [00:02<07:13, loss=9.{e}]\nValidating: 100%| | 30/30 [00:02<07:13"
BY_STEP = {
    "the loss before the step": ("Average loss at step {t}: {x}", ""),
    "the count before its name": ("After {t} training steps, loss on this batch is {x}.", ""),
    "the step below the loss": ("-----\n| loss | {x} |\n| norm | 1.1 |\n| step | {t} |", ""),
    "a bar with no total": ("{t}it [00:02,  1.31it/s, loss={x}]", ""),
    "a count beside a bar": ("epoch {e} iter {i}: loss {x}:  9%|█ | {i}/170 [00:02<07:13]", ""),
    "a rank like a count": ("(0/4) Epoch {e}, batch {i}/170, loss={x}", ""),
    "right answers like a count": ("Epoch {e} Loss: {x} | Acc: 30.1% (3{i}/1280) {i}/170", ""),
    "a tally of the epoch": (
        "\titers: {i}, epoch: {e} | loss: {x}",
        "Epoch: {e}, Steps: 170 | Vali Loss: {v}\nValidation loss decreased (9.1 --> {v}).",
    ),
    "fairseq's summaries": (
        "train_inner | epoch {e}: {i} / 170 loss={x}, num_updates={t}",
        "valid | epoch {e} | loss {v} | num_updates {t}\n"
        "train | epoch {e} | loss 9.{e} | num_updates {t}",
    ),
    "an evaluation's bar, then its summary": (
        "Epoch {e}: " + BAR,
        VAL_BAR + ", loss=8.{e}]\nval_loss={v}",
    ),
    "an evaluation's bar alone": ("Epoch {e}: " + BAR, VAL_BAR + ", loss={v}]"),
    "Composer's evaluation": (
        "[epoch={e}][batch={i}/170]:\n\t Train loss/train/total: {x}",
        "\t Eval metrics/eval/LanguageCrossEntropy: {v}",
    ),
}


@pytest.mark.parametrize("way", BY_STEP)
def test_losses_within_epochs(tmp_path, way):
    step, end = BY_STEP[way]
    run = read(tmp_path, printed(end, step))
    assert (run.step_unit, run.training.steps.tolist()) == ("updates", STEPS)
    assert run.training.values.tolist() == list(map(loss, STEPS))
    if end:
        assert run.held_out.steps.tolist() == ENDS
        assert run.held_out.values.tolist() == list(map(held, ENDS))
    assert ("for each batch" in said(run)) == way.endswith("alone")
    assert "left out" not in said(run)


@pytest.mark.parametrize(
    ("names", "bar"),
    [
        ("box_loss   cls_loss", "100%|████| 170/170 [00:42<00:00,  1.41it/s]"),
        ("box   cls", "100% ━━━━ 170/170 1.6it/s 7.0s"),
    ],
)
def test_yolo_prints_a_header_for_each_epoch(tmp_path, names, bar):
    text = printed(
        f"   Epoch   GPU_mem   {names}   Instances   Size\n"
        f"  {{e}}/12     4.08G    {{x}}    0.5    189    640: {bar}\n"
        "    Class   Images   Instances   P   R   mAP50: 100%|██| 1/1 [00:00<00:00, 1.6it/s]\n"
        "      all   2   62   0.1   0.2   0.3"
    )
    box = read(tmp_path, text).losses["box_loss"]
    assert (box.steps.tolist(), box.values.tolist()) == (ENDS, list(map(loss, ENDS)))


def test_tables_whose_names_have_spaces(tmp_path):
    spacy = "E    #    LOSS NER  SCORE\n---  ---  ---  ---\n" + printed("  {e}   {t}   {x}   0.5")
    assert read(tmp_path, spacy).training.steps.tolist() == ENDS
    notebook = "Step   Training Loss   Validation Loss\n10   No log   9.5\n"
    run = read(tmp_path, notebook + printed("{t}   {x}   {v}"))
    assert (run.training.steps.tolist(), run.held_out.steps.tolist()) == (ENDS, [10, *ENDS])


def test_an_epoch_and_a_batch_may_look_like_a_count_and_its_total(tmp_path):
    run = read(tmp_path, printed(step="TRAIN Batch {e}/{i} loss {x}"), updates_per_step=EPOCH)
    assert run.training.steps.tolist() == STEPS


@pytest.mark.parametrize("rate", ["Base Lr: {r}", "\n  optim/LR (group 0)={r}"])
def test_rates_by_other_names(tmp_path, rate):
    run = read(tmp_path, "base_lr: 0.5\n" + printed(step="step {t} loss {x}, " + rate))
    assert run.rates[0].values.tolist() == [1 / (t + 1e3) for t in STEPS]


def test_rounded_steps_are_restored_from_their_spacing(tmp_path):
    steps = list(range(200, 20_001, 200))
    shown = (f"{t}" if t < 1000 else f"{t / 1000:.0f}K" for t in steps)
    text = "".join(
        f"step:{s} ep:{t // 50} loss:{loss(t)}\n" for s, t in zip(shown, steps, strict=True)
    )
    assert read(tmp_path, text).training.steps.tolist() == steps


def test_first_lines_that_lack_a_field_are_kept(tmp_path):
    text = "".join(
        f"step {t} loss {loss(t)}" + (f" val_loss {held(t // 5 * 5)}\n" if t >= 5 else "\n")
        for t in range(1, 101)
    )
    assert read(tmp_path, text).training.steps.tolist() == list(range(1, 101))


def test_llmc_accuracy_is_no_loss(tmp_path):
    run = read(tmp_path, printed("s:{t} tel:{v}\ns:{t} eval:0.2{e}", "s:{t} trl:{x}"))
    assert set(run.losses) == {"tel", "trl"}


def test_bars_with_losses_that_run_on_without_their_returns(tmp_path):
    text = printed(step="Epoch {e}: " + BAR).replace("\n", "")
    assert read(tmp_path, text).training.steps.tolist() == STEPS


@pytest.mark.parametrize("bar", ["━━━━ 1s 2ms/step", "[==>...] - ETA: 1s"])
def test_keras_bars_that_run_on_into_the_next_count(tmp_path, bar):
    text = printed(" - val_loss: {v}@", "{i}/170 " + bar + " - loss: {x:.4f}", "Epoch {e}/12@")
    run = read(tmp_path, text.replace("\n", "").replace("@", "\n"))
    assert run.training.steps.tolist() == STEPS
    assert run.training.values.tolist() == list(map(loss, STEPS))


def test_two_headings_are_enough_to_count_epochs(tmp_path):
    text = printed(step="step={i}/170 loss={x}", head="Epoch {e}/2 started")
    assert read(tmp_path, text[: text.index("Epoch 3")]).training.steps.tolist() == STEPS[:6]


def test_an_evaluation_that_counts_steps_of_its_own_is_not_training(tmp_path):
    end = "Eval begin...\nstep 10/20 - loss: 9.{e}\nstep 20/20 - loss: {v}"
    run = read(tmp_path, printed(end, "step {i}/170 - loss: {x}", "Epoch {e}/12"))
    assert run.training.values.tolist() == list(map(loss, STEPS))


def test_a_bare_count_with_an_evaluation_each_time_may_be_of_epochs(tmp_path):
    assert read(tmp_path, printed("[{e}/12]: train_loss: {x}, test_loss: {v}")).step_unit == "steps"


def test_a_loss_that_is_named_twice_on_a_line_is_kept_apart_aloud(tmp_path):
    run = read(tmp_path, printed(step="step {t} student: loss {x} | teacher: loss {v}"))
    assert run.losses["loss (second)"].values.tolist() == list(map(held, STEPS))
    assert "more than once" in said(run)


def test_a_bare_val_is_a_held_out_loss_unless_it_rises(tmp_path):
    run = read(tmp_path, printed("eval {t}: train {x} | val {v}", "iter {t} | loss {x}"))
    assert run.loss().name == "val"
    run = read(tmp_path, printed("eval {t}: train {x} | val 0.{e:02}", "iter {t} | loss {x}"))
    assert run.loss().name == "loss" and "'val', which may be a held-out loss" in said(run)


def test_the_stages_of_one_script_are_runs_of_their_own(tmp_path):
    text = "".join(f"step {t}/300 | loss: {loss(t)} | lrm: 1.0\n" for t in range(300))
    text += "".join(f"step {t} | loss: {loss(t + 900)} | lrm: 0.5\n" for t in range(80))
    for t in range(60):
        text += f"Step {t} | Validation loss: {held(t)}\n" * (t % 10 == 0)
        text += f"Step {t}/60 | Training loss: {loss(t)} | lrm: 0.25\n"
    (tmp_path / "train.log").write_text(text)
    runs = inspect_logs([tmp_path / "train.log"])
    assert [run.last_step for run in runs] == [299, 79, 59]
    assert [set(run.rates[0].values) for run in runs] == [{1}, {0.5}, {0.25}]
    assert [run.held_out is None for run in runs] == [True, True, False]


def evaluated_first(start, stop):
    return "".join(
        f"validation loss: {held(t)}\n" * (t % 250 == 0) + f"step {t} | loss: {loss(t + start)}\n"
        for t in range(start, stop, 10)
    )


def test_an_evaluation_on_a_resume_is_at_the_resumed_step(tmp_path):
    run = read(tmp_path, evaluated_first(22_000, 22_200))
    assert run.losses["validation loss"].steps.tolist() == [22_000]
    run = read(tmp_path, evaluated_first(0, 700) + evaluated_first(500, 800))
    assert run.held_out.steps.tolist() == [0, 240, 490, 500, 740]


@pytest.mark.parametrize(
    ("line", "first"),
    [("Epoch 3{e:02} loss {x}", 300), ("Epoch [3{e:02}][{i}/170] loss {x}", 51_000)],
)
def test_an_evaluation_before_a_resumed_epoch_is_not_at_zero(tmp_path, line, first):
    text = printed("val loss {v}", line) if "{i}" in line else printed(line + "\nval loss {v}")
    assert read(tmp_path, "val loss 9.5\n" + text).held_out.steps[0] == first


@pytest.mark.parametrize("is_mean", [False, True])
def test_a_running_mean_is_named(tmp_path, is_mean):
    chance, text = random.Random(0), ""
    for e in EPOCHS:
        losses = np.array([loss(e * EPOCH + i) + chance.gauss(0, 0.3) for i in range(EPOCH)])
        shown = losses.cumsum() / np.arange(1, EPOCH + 1) if is_mean else losses
        text += "".join(f"Epoch {e} [{i}/170] loss {shown[i]:.4f}\n" for i in range(4, EPOCH, 5))
    assert ("running mean" in said(read(tmp_path, text))) == is_mean
