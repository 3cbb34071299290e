"""What real trainers print and write, read back and set against the losses that they computed."""

from contextlib import contextmanager, redirect_stderr, redirect_stdout

import lightning.pytorch as lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import TQDMProgressBar
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from torch.utils.data import DataLoader
from transformers import Trainer, TrainingArguments

from optsched.logs import inspect_logs

EPOCH, EPOCHS = 20, 5
ENDS = [EPOCH * epoch for epoch in range(1, EPOCHS + 1)]


def examples():
    """Training pulls the weight past the held-out optimum, so the last epoch is not the best."""
    torch.manual_seed(0)
    return [(x, 2 * x) for x in torch.randn(EPOCH, 1)], [(x, 0.7 * x) for x in torch.randn(8, 1)]


@contextmanager
def printing_to(path):
    """Bars go to one stream and losses to the other, and a job's log has both in order."""
    with path.open("w", encoding="utf-8") as log, redirect_stdout(log), redirect_stderr(log):
        yield


def test_transformers(tmp_path):
    class Line(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.weight = torch.nn.Parameter(torch.zeros(1))

        def forward(self, x, labels):
            return {"loss": (self.weight * x - labels).square().mean()}

    train, held = ([{"x": x, "labels": y} for x, y in part] for part in examples())
    arguments = TrainingArguments(
        str(tmp_path / "run"), num_train_epochs=EPOCHS, per_device_train_batch_size=1,
        learning_rate=0.03, logging_steps=5, eval_strategy="epoch", save_strategy="epoch",
        load_best_model_at_end=True, report_to="tensorboard", use_cpu=True, disable_tqdm=False,
    )  # fmt: skip
    trainer = Trainer(Line(), arguments, train_dataset=train, eval_dataset=held)
    with printing_to(tmp_path / "job.out"):
        trainer.train()
        history = list(trainer.state.log_history)
        trainer.log_metrics("eval", trainer.evaluate())
    trainer.save_state()
    held_out = [row["eval_loss"] for row in history if "eval_loss" in row]
    assert np.argmin(held_out) < EPOCHS - 1
    for name in ("job.out", "run", "run/runs"):
        (run,) = inspect_logs([tmp_path / name])
        assert run.training.steps.tolist() == list(range(5, ENDS[-1] + 1, 5))
        assert run.held_out.steps.tolist() == ENDS
        assert run.held_out.values == pytest.approx(held_out, rel=1e-3)


def test_lightning(tmp_path):
    train, held = examples()
    held_out = []

    class Line(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.weight = torch.nn.Parameter(torch.zeros(1))

        def logged(self, name, x, y):
            loss = (self.weight * x - y).square().mean()
            self.log(name, loss, on_step=True, on_epoch=True, prog_bar=True)
            return loss

        def training_step(self, batch):
            return self.logged("train_loss", *batch)

        def validation_step(self, batch):
            self.logged("val_loss", *batch)

        def on_train_epoch_end(self):
            held_out.append(np.mean([(self.weight * x - y).item() ** 2 for x, y in held]))

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.01)

    trainer = lightning.Trainer(
        max_epochs=EPOCHS, log_every_n_steps=5, accelerator="cpu", enable_checkpointing=False,
        logger=[CSVLogger(tmp_path / "csv"), TensorBoardLogger(tmp_path / "events")],
        callbacks=[TQDMProgressBar()],
    )  # fmt: skip
    with printing_to(tmp_path / "job.out"):
        trainer.fit(Line(), DataLoader(train), DataLoader(held))
    # Its loggers count updates from 0, and its bar from 1.
    for name, first in {"job.out": 1, "csv": 0, "events": 0}.items():
        (run,) = inspect_logs([tmp_path / name])
        assert run.held_out.steps.tolist() == [end - 1 + first for end in ENDS]
        assert run.held_out.values == pytest.approx(held_out, rel=0.01, abs=1e-3)
