"""Train the sweep in examples/runs with Transformers' own Trainer: python examples/make_runs.py.

The models are small GPT-2s. The text is stand-in data: each token is drawn given the one before it,
from a fixed random table with Zipf's frequencies, and no sequence is seen twice. Each folder keeps
what such a run usually leaves, less its weights. It needs the training environment.
"""

import logging
import os
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import torch
import transformers
from transformers import GPT2Config, GPT2LMHeadModel, Trainer, TrainingArguments

VOCABULARY, LENGTH, SUCCESSORS = 256, 32, 8
# Width, sequences in a batch, updates and peak rate.
RUNS = [
    (16, 8, 600, 0.003),
    (16, 8, 600, 0.01),
    (16, 16, 300, 0.01),
    (16, 16, 900, 0.03),
    (24, 8, 600, 0.003),
    (24, 16, 600, 0.01),
    (24, 8, 300, 0.03),
    (32, 8, 900, 0.003),
    (32, 16, 300, 0.01),
    (32, 16, 600, 0.03),
]


def sequences(count: int, seed: int) -> list[dict[str, torch.Tensor]]:
    language, chance = np.random.default_rng(0), np.random.default_rng(seed)
    zipf = 1 / np.arange(1, VOCABULARY + 1)
    table = language.choice(VOCABULARY, (VOCABULARY, SUCCESSORS), p=zipf / zipf.sum())
    tokens = np.empty((count, LENGTH), np.int64)
    tokens[:, 0] = chance.choice(VOCABULARY, count, p=zipf / zipf.sum())
    for place in range(1, LENGTH):
        tokens[:, place] = table[tokens[:, place - 1], chance.integers(SUCCESSORS, size=count)]
    return [{"input_ids": row, "labels": row} for row in torch.from_numpy(tokens)]


def train(width: int, batch: int, steps: int, peak: float) -> None:
    folder = Path(f"runs/width{width}_batch{batch}_steps{steps}_lr{peak}")
    folder.mkdir(parents=True, exist_ok=True)
    arguments = TrainingArguments(
        str(folder), max_steps=steps, per_device_train_batch_size=batch, learning_rate=peak,
        lr_scheduler_type="cosine", warmup_steps=30, weight_decay=0.1, logging_steps=steps // 20,
        eval_strategy="steps", eval_steps=steps // 10, per_device_eval_batch_size=128,
        include_num_input_tokens_seen="all", save_strategy="no", report_to="none", use_cpu=True,
        disable_tqdm=True,
    )  # fmt: skip
    transformers.set_seed(0)
    config = GPT2Config(
        vocab_size=VOCABULARY, n_positions=LENGTH, n_embd=width, n_layer=1, n_head=2,
        resid_pdrop=0, embd_pdrop=0, attn_pdrop=0, bos_token_id=0, eos_token_id=0,
    )  # fmt: skip
    data = {"train_dataset": sequences(steps * batch, 1), "eval_dataset": sequences(128, 2)}
    trainer = Trainer(GPT2LMHeadModel(config), arguments, **data)
    logger = logging.getLogger("transformers.trainer")
    with (folder / "train.log").open("w") as log, redirect_stdout(log):
        logger.addHandler(handler := logging.StreamHandler(log))
        logger.setLevel(logging.INFO)
        logger.info(f"Training/evaluation parameters {arguments}")
        trainer.train()
        logger.removeHandler(handler)
    trainer.save_state()


if __name__ == "__main__":
    os.chdir(Path(__file__).parent)
    for run in RUNS:
        train(*run)
