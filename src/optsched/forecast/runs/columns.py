"""What each column of a table of runs is: a usual setting, a factor, or of no use to a fit."""

import re
from collections.abc import Collection, Sequence
from difflib import get_close_matches

from optsched.errors import InputError

COUNTS = ("parameters", "tokens", "unique_tokens", "batch", "steps", "warmup", "sequence_length")
SHARES = ("decay_fraction", "warmup_ratio", "min_lr_ratio")
NUMBERS = (*COUNTS, *SHARES, "epochs", "weight_decay", "peak_lr", "min_lr", "power", "final_loss")
COLUMNS = ("log", "run_name", "schedule", *NUMBERS)
# `collect` writes these for people to read.
PROSE = ("sources", "notes")

# What trainers and papers call each column.
_OTHER_NAMES = {
    "log": "path log_file log_path logfile",
    "parameters": "n params n_params num_params num_parameters n_parameters param_count "
    "parameter_count model_params model_size size",
    "tokens": "d n_tokens num_tokens train_tokens training_tokens total_tokens tokens_seen "
    "token_budget num_input_tokens_seen",
    "unique_tokens": "dataset_tokens",
    "epochs": "num_train_epochs num_epochs n_epochs max_epochs",
    "batch": "bs batch_size batch_tokens tokens_per_step total_batch_size global_batch_size "
    "train_batch_size global_train_batch_size total_train_batch_size",
    "sequence_length": "seq_len seq_length max_seq_len max_seq_length max_sequence_length "
    "block_size context_length",
    "weight_decay": "wd",
    "steps": "total_steps max_steps num_steps iters max_iters train_iters train_steps "
    "num_train_steps num_training_steps total_num_steps num_iterations",
    "peak_lr": "lr max_lr learning_rate peak_learning_rate warmup_max_lr",
    "warmup": "warmup_steps warmup_iters lr_warmup_iters lr_warmup_steps num_warmup_steps "
    "warmup_num_steps t_warmup",
    "warmup_ratio": "warmup_fraction warmup_frac lr_warmup_fraction",
    "schedule": "scheduler lr_schedule lr_scheduler lr_scheduler_type lr_decay_style",
    "min_lr": "final_lr end_lr lr_end eta_min",
    "min_lr_ratio": "min_lr_rate min_lr_factor final_lr_frac alpha_f cos_min_ratio",
    "decay_fraction": "cooldown cooldown_fraction cooldown_frac decay_ratio warmdown_ratio",
    "final_loss": "loss val_loss valid_loss validation_loss eval_loss test_loss train_loss "
    "final_val_loss",
}
_MEANINGS = {other: name for name, others in _OTHER_NAMES.items() for other in others.split()}
# These count sequences, where a table gives their length.
IN_SEQUENCES = (
    "global_batch_size",
    "train_batch_size",
    "global_train_batch_size",
    "total_train_batch_size",
)

SCHEDULES = ("constant", "cosine", "linear", "wsd", "polynomial", "inverse_sqrt", "power")
_OTHER_SCHEDULES = {
    "constant_with_warmup": "constant",
    "cosine_with_warmup": "cosine",
    "cosine_with_min_lr": "cosine",
    "linear_with_warmup": "linear",
    "warmup_stable_decay": "wsd",
    "inverse_square_root": "inverse_sqrt",
    "inverse_sqrt_with_warmup": "inverse_sqrt",
    "inv_sqrt": "inverse_sqrt",
    "rsqrt": "inverse_sqrt",
}


def plain(name: str) -> str:
    """A spreadsheet's "Peak LR" is peak_lr, and so is a command line's "--peak-lr"."""
    return re.sub(r"[\s-]+", "_", name.strip().lower().lstrip("-"))


def is_known(name: str) -> bool:
    """Whether `name` is that of a usual column, or another name for one."""
    return plain(name) in COLUMNS or plain(name) in _MEANINGS


def is_log(name: str) -> bool:
    """Whether the column `name` may name logs."""
    return _MEANINGS.get(plain(name), plain(name)) == "log"


def schedule_named(text: str) -> str:
    """Our name for the schedule that a trainer calls `text`."""
    return _OTHER_SCHEDULES.get(plain(text), plain(text))


def usual_columns(path: str, names: Sequence[str], set_aside: Collection[str]) -> dict[str, str]:
    """The column among `names` that holds each usual setting. Those `set_aside` hold none."""
    names = [name for name in names if name not in set_aside]
    found = {name: name for name in names if name in COLUMNS}
    for name in names:
        meant = _MEANINGS.get(name)
        if meant is None or meant in names:
            continue
        if found.setdefault(meant, name) != name:
            raise InputError(
                f"{path} has the columns {found[meant]!r} and {name!r}, and either could be "
                f"{meant!r}; rename one, or leave the other out with `ignore`."
            )
    # To pass over a misspelt column would fit other runs than those that were meant.
    absent = [name for name in COLUMNS if name not in found and name not in set_aside]
    for name in names:
        if is_known(name) or name.startswith("config."):
            continue
        if near := get_close_matches(name, absent, 1, 0.85):
            raise InputError(
                f"{path} has a column {name!r} in its header, and none named {near[0]!r}; "
                "rename it, or leave it out with `ignore`."
            )
    return found
