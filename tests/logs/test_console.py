"""One made-up run, printed in the ways of many trainers, reads as that run."""

import math

import numpy as np
import pytest

from optsched.logs import LogOptions, inspect_logs

EPOCHS, EPOCH, EVERY = 6, 200, 50
TOTAL = EPOCHS * EPOCH
STEPS = list(range(EVERY, TOTAL + 1, EVERY))
EVALUATED = list(range(EPOCH, TOTAL + 1, EPOCH))
PREAMBLE = """\
Namespace(lr=0.5, epochs=90, steps=7, loss_scale=128, warmup_steps=20)
learning_rate = 0.7
for step, batch in enumerate(loader, 1):
    val_loss = 0.0
    loss = 0
    if step % 100 == 0 and epoch > 2:
gradient accumulation steps: 4
Loading shards:  67%|██████▋   | 2/3 [00:02<00:01,  1.39s/it]
"""
TRACEBACK = """\
Traceback (most recent call last):
  File "train.py", line 103, in step
    loss = criterion(output, target) / 2
KeyboardInterrupt
"""


def loss(step):
    return round(2 + 30 / math.sqrt(step + 20), 4)


def rate(step):
    return float(f"{1e-3 * min(step / 100, 1.1 - step / TOTAL):.3e}")


def printed(train, evaluation="", heading=""):
    text = ""
    for t in STEPS:
        e, i = divmod(t - 1, EPOCH)
        known = {"t": t, "e": e + 1, "e0": e, "i": i + 1, "x": loss(t), "r": rate(t)}
        known |= {"v": loss(t) + 1, "T": TOTAL, "n": EPOCH, "f": round(t / EPOCH, 2)}
        parts = [heading * (i < EVERY), train, evaluation * (t in EVALUATED)]
        text += "".join(part.format(**known) + "\n" for part in parts if part)
    return text


BAR = " 9%|█▏   | {t}/{T} [00:16<2:14:42,  1.67s/it]"
WAYS = {
    "Megatron with ranks": (
        "3:  iteration {t:8}/ {T:7} | consumed samples: {t}00 | elapsed time per iteration (ms): "
        "908.0 | learning rate: {r:.3E} | lm loss: {x:.6E} | sop loss: 1.{t}E-01 | loss scale: "
        "65536.0 | number of skipped iterations:   0 | number of nan iterations:   0 |",
        "3:  validation loss at iteration {t} | lm loss value: {v:.6E} | lm loss PPL: 7.5E+01 |",
    ),
    "torchtitan in colour": (
        "[rank0]:[titan] 2025-03-04 00:44:44,441 - root - INFO - \x1b[31mstep: {t:2}  \x1b[32m"
        "loss: {x:8.5f}  \x1b[38;2;180;60;0mgrad_norm: 1.2  \x1b[34mtps: 6,785  lr: {r}\x1b[39m",
        "[titan] - INFO - \x1b[33mvalidate step: {t:2}  \x1b[32mloss: {v:7.4f}  memory: 2.0GiB",
    ),
    "colours without their escapes": ("[36mstep: {t:8,} [32mloss: {x} [33mlr: {r}[0m", ""),
    "OLMo, a value a line": (
        "2024-04-17 09:42:26.871\thost:0\tolmo.train:880\tINFO\t[step={t}/{T},epoch=0]\n"
        "    train/CrossEntropyLoss={x}\n    train/Perplexity=1,224\n"
        "    optim/learning_rate_group0={r}\n    throughput/total_tokens={t},194,304",
        "    eval/c4_en-validation/CrossEntropyLoss={v}",
    ),
    "Composer": (
        "[batch={t}/{T}]:\n\t Train time/epoch: 0\n\t Train loss/train/total: {x}\n"
        "\t Train metrics/train/LanguageCrossEntropy: {x}\n\t Train lr-AdamW/group0: {r}",
    ),
    "llm.c": (
        "step {t:4}/{T} | loss {x} (+nanz)| norm 15.3 (-1.2z)| lr {r:.3e} | 300.1 ms | 4 tok/s",
        "val loss {v}",
    ),
    "build-nanogpt": ("{t} train {x}", "{t} val {v}\n{t} hella 0.2{t}"),
    "nanotron": (
        "12/21 01:39:51 [INFO|DP=0|TP=0]: iteration: {t} / {T} | consumed_tokens: 4.{t}M | "
        "time_per_iteration_ms: 8.79K | lm_loss: {x} | lr: {r} | eta: 131 days, 1:45:39",
    ),
    "NeMo": (
        "Training epoch {e0}, iteration {i}/199 | lr: {r} | global_batch_size: 128 | "
        "global_step: {t} | reduced_train_loss: {x} | train_step_timing in s: 12.22",
    ),
    "MaxText": (
        "I0317 10:00:17.579063 1253444 metric_logger.py:181] completed step: {t}, seconds: 0.435,"
        " TFLOP/s/device: 236.448, total_weights: 30708, loss: {x}",
    ),
    "MLX": (
        "Iter {t}: Train loss {x}, Learning Rate {r:.3e}, It/sec 0.180, Trained Tokens {t}04",
        "Calculating loss...: 15it [01:00,  4.06s/it]\nIter {t}: Val loss {v}, Val took 60.917s",
    ),
    "litgpt": (
        "Epoch 1 | iter {t}0 step {t} | loss train: {x}, val: n/a | iter time: 231.63 ms (step)",
        "iter {t}0: val loss {v}, val time: 99.1 ms",
    ),
    "fairseq": (
        "2023-06-13 17:32:38 | INFO | train_inner | epoch {e:03}:  {i} / {n} loss={x}, "
        "nll_loss=1.{t}, ups=2.18, num_updates={t}, lr={r}, loss_scale=32768, wall=0",
        "2023-06-13 17:32:41 | INFO | valid | epoch {e:03} | valid on 'valid' subset | loss {v} | "
        "nll_loss 11.{t} | num_updates {t} | best_loss 4.366",
    ),
    "fairseq's JSON": (
        '[train_inner][INFO] - {{"epoch": {e}, "update": {f}, "loss": "{x}", '
        '"num_updates": "{t}", "lr": "{r}"}}',
        '[valid][INFO] - {{"epoch": {e}, "valid_loss": "{v}", "valid_num_updates": "{t}"}}\n'
        '[train][INFO] - {{"epoch": {e}, "train_loss": "9.{t}", "train_num_updates": "{t}"}}',
    ),
    "Transformers with bars": (
        BAR + "\r      \r{{'loss': '{x}', 'learning_rate': '{r}', 'epoch': '{f}'}}",
        "100%|██| 13/13 [00:01<00:00, 9.1it/s]\x1b[A\n{{'eval_loss': {v}, 'epoch': {f}}}",
    ),
    "bars without their returns": (
        " 0%|  | 1/{T} [00:01<1:56:10,  1.44s/it]" + BAR + "    {{'loss': {x}, "
        "'learning_rate': {r}, 'num_tokens': {t}34.0, 'epoch': {f}}}",
    ),
    "detectron2": (
        "[11/14 20:41:39 d2.utils.events]:  eta: 0:01:51  iter: {t}  total_loss: {x}  "
        "loss_cls: 1.{t}  time: 0.1136  lr: {r}  max_mem: 2030M",
    ),
    "MMDetection": (
        "2022-11-12 19:00:42,595 - mmdet - INFO - Epoch [{e}][{i}/{n}]\tlr: {r:.3e}, "
        "eta: 2:36:19, s0.loss_cls: 0.{t}, loss: {x}",
        "2022-11-12 19:00:42,595 - mmdet - INFO - Epoch(val) [{e}][64]\tloss: {v}",
    ),
    "MMEngine": (
        "07/05 15:48:40 - mmengine - INFO - Epoch(train)  [{e}][{i:3}/{n}]  base_lr: 1.0e-02 "
        "lr: {r:.4e}  eta: 3:42:14  loss: {x}  loss_cls: {x}",
        "07/05 15:48:40 - mmengine - INFO - Saving checkpoint at {e} epochs\n"
        "07/05 15:48:40 - mmengine - INFO - Epoch(val) [{e}][19/19]    acc/top1: 0.1{t}",
    ),
    "MMEngine by iteration": ("mmengine - INFO - Iter(train) [{t:6}/{T}]  lr: {r}  loss: {x}",),
    "timm": (
        "Train: {e0} [{i:4}/{n} ( 70%)]  Loss: {x} (3.76)  Time: 0.160s,  798.85/s  LR: {r:.3e}",
        "Test: [   0/30]  Time: 0.663 (0.663)  Loss:   1.926 ( 1.926)  Acc@1:  46.094 ( 46.094)\n"
        "Test: [  30/30]  Time: 0.022 (0.126)  Loss:   1.462 ( {v})  Acc@1:  63.52 ( 50.0)",
    ),
    "MAE and DETR": (
        "[01:51:12.473905] Epoch: [{e0}]  [{i:3}/{n}]  eta: 0:05:32  lr: {r:.7f}  loss: {x} (0.4)",
        "Averaged stats: lr: 0.000051  loss: 0.{t} (0.0425)\n"
        "Test:  [0/1]  eta: 0:00:00  loss: 1.45 ({v})  acc1: 28.5 (28.5)\n* Acc@1 28.5 loss {v}",
    ),
    "PyTorch's language model": (
        "| epoch {e:3} | {i:5}/{n:5} batches | lr {r} | ms/batch 744.06 | loss {x} | ppl  4.96",
        "-----\n| end of epoch {e:3} | time: 821.15s | valid loss {v} | valid ppl  80.86\n-----",
    ),
    "PyTorch's tutorial": ("[{e}, {i:5}] loss: {x}",),
    "epoch and step": (
        "Epoch [{e}/6], Step [{i}/{n}], Loss: tensor({x}, device='cuda:0')",
        "Epoch {e} summary | Train: loss 7.{t} acc 0.9 | Val: loss {v} acc 0.8",
    ),
    "Keras": (
        "{i}/{n} [=====>....] - ETA: 1s - loss: {x} - accuracy: 0.88 - lr: {r}",
        "{n}/{n} [==========] - 7s 8ms/step - loss: {x} - val_loss: {v} - lr: {r}",
        "Epoch {e}/6",
    ),
    "Lightning's bar": (
        "Epoch {e0}:  25%|██▌  | {i}/{n} [00:01<00:09, 9.1it/s, v_num=0, train_loss={x}]",
    ),
    "a bar with no epoch": ("25%|██▌  | {i}/{n} [00:01<00:09, 9.1it/s, loss={x}, lr={r}]",),
    "Caffe": (
        "I0412 10:00:00.1 77 solver.cpp:218] Iteration {t} (2.3 iter/s, 4.1s/50 iters), loss = {x}"
        "\nI0412 10:00:00.1 77 solver.cpp:237]     Train net output #0: loss = 1.{t} (* 1 = 1 loss)"
        "\nI0412 10:00:00.1 77 sgd_solver.cpp:105] Iteration {t}, lr = {r}",
        "I0412 10:00:00.1 77 solver.cpp:397]     Test net output #1: loss = {v} (* 1 = 0.5 loss)",
    ),
    "OpenNMT": ("[2020-01-01 10:00:00,1 INFO] Step {t}/{T}; acc:  4.1; xent: {x}; lr: {r}; 9 sec",),
    "DeepSpeed": (
        "[INFO] [logging.py:96:log_dist] [Rank 0] step={t}, skipped=0, lr=[{r}, {r}], mom=[0.9]\n"
        "steps: {t} loss: {x} iter time (s): 1.2 samples/sec: 9.9",
    ),
    "TensorFlow": (
        "INFO:tensorflow:global_step/sec: 3.1\nINFO:tensorflow:loss = {x}, step = {t} (1.2 sec)",
    ),
    "Swin": ("(main.py 221): INFO Train: [{e0}/6][{i}/{n}]\teta 0:08:16 lr {r}\tloss {x} (6.9)",),
    "ESPnet": ("(trainer:732) INFO: {e}epoch:train:1-{i}batch: loss={x}, optim0_lr0={r}",),
    "Darknet": (" {t}: 9.{t}, {x} avg loss, {r} rate, 3.1 seconds, {t}64 images",),
    "Marian": ("[2020-01-01 10:00:00] Ep. {e} : Up. {t} : Sen. 1,000 : Cost {x} : L.r. {r}",),
    "Paddle": ("epoch: [{e}/6], global_step: {t}, lr: {r}, loss: {x}, avg_reader_cost: 0.{t} s",),
    "every rank": ("[rank0]: step {t} loss {x} lr {r}\n[rank1]: step {t} loss {x} lr {r}",),
}


def read(folder, text, **options):
    (folder / "train.log").write_text(text, encoding="utf-8")
    (run,) = inspect_logs([folder / "train.log"], LogOptions(**options))
    return run


@pytest.mark.parametrize("surrounded", [False, True])
@pytest.mark.parametrize("way", WAYS)
def test_each_way_of_printing(tmp_path, way, surrounded):
    text, templates = printed(*WAYS[way]), "".join(WAYS[way])
    run = read(tmp_path, PREAMBLE + text + TRACEBACK if surrounded else text)
    assert run.step_unit == "updates"
    assert run.training.steps.tolist() == STEPS
    assert run.training.values == pytest.approx(list(map(loss, STEPS)))
    if "{v" in templates:
        assert run.held_out.steps.tolist() == EVALUATED
        assert run.held_out.values == pytest.approx([loss(t) + 1 for t in EVALUATED])
    else:
        assert run.held_out is None
    if "{r" in templates:
        assert run.rates[0].steps.tolist() == STEPS
        assert run.rates[0].values == pytest.approx(list(map(rate, STEPS)))
    else:
        assert not run.rates and "`schedule`" in run.obstacle


def test_an_evaluation_before_the_first_step_is_at_the_start(tmp_path):
    text = "val loss 9.5\n" + printed("step {t} loss {x}", "val loss {v}")
    assert read(tmp_path, text).held_out.steps[0] == 0
    resumed = "val loss 9.5\n" + text[text.index("step 650") :]
    assert read(tmp_path, resumed).held_out.steps[0] == 650


def test_a_closing_evaluation_is_not_a_training_loss(tmp_path):
    run = read(tmp_path, printed(*WAYS["Keras"]) + "63/63 [======] - 1s 2ms/step - loss: 0.2448\n")
    assert run.training.steps.tolist() == STEPS


def test_lines_by_epoch_count_epochs(tmp_path):
    text = "".join(
        f"Epoch {e}/9\nTrain Loss: {loss(e)}\nval Loss: {loss(e) + 1}\n" for e in range(10)
    )
    run = read(tmp_path, text)
    assert (run.step_unit, run.held_out.steps.tolist()) == ("epochs", list(range(1, 11)))


def test_counts_of_examples_are_not_taken_for_updates(tmp_path):
    lines = [(e, i) for e in (1, 2) for i in range(0, 6400, 640)]
    text = "".join(f"Train Epoch: {e} [{i}/6400 (1%)]\tLoss: {loss(e * i)}\n" for e, i in lines)
    assert read(tmp_path, text).step_unit == "examples"
    assert read(tmp_path, text, updates_per_step=1 / 64).last_step == 190


def test_accumulation_in_the_settings_casts_doubt_on_a_count_of_batches(tmp_path):
    text = printed("Epoch:[{e0}/6]({i}/{n}) loss:{x} lr:{r}")
    assert not any("accumulate" in warning for warning in read(tmp_path, text).warnings)
    assert "`updates_per_step` 1/4" in read(tmp_path, PREAMBLE + text).warnings[0]


def test_a_loss_that_turns_to_nan_is_kept(tmp_path):
    run = read(
        tmp_path, printed("step {t} | loss {x} | lr {r}") + "step 1250 | loss nan | lr 0.1\n"
    )
    assert run.training.steps[-1] == 1250 and np.isnan(run.training.values[-1])


def test_a_loss_of_any_name_can_be_asked_for(tmp_path):
    run = read(
        tmp_path, printed("round {t}: fehler {x}"), loss_column="Fehler", step_column="round"
    )
    assert run.loss().steps.tolist() == STEPS


def test_names_that_differ_only_in_a_digit_stay_apart(tmp_path):
    run = read(tmp_path, printed("step {t} loss_1 {x}\nstep {t} loss_2 {v}"))
    assert run.losses["loss_2"].values - run.losses["loss_1"].values == pytest.approx(1)
