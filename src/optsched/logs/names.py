"""What a column holds, judged by its name alone. Names are in lower case."""

import re
from enum import IntEnum
from functools import lru_cache

from optsched.files.text import printable
from optsched.logs.translation import in_english

_CACHED = 20_000


class Counter(IntEnum):
    """The things that logs count, from the most to the least telling."""

    UPDATE = 0
    GLOBAL_STEP = 1
    STEP = 2
    ITERATION = 3
    BATCH = 4
    BAR = 5
    TALLY = 6  # Such as total_steps, which is a setting unless it rises.
    CALL = 7
    EPOCH = 8
    TOKEN = 9
    EXAMPLE = 10
    LEADING_NUMBER = 11


AMOUNTS = (Counter.TOKEN, Counter.EXAMPLE)
_COUNTERS = {
    Counter.UPDATE: r"(optimizer|optim|opt|update)(step|iter|iteration)s?|(num|n)updates",
    Counter.GLOBAL_STEP: r"global(step|iter|iteration)s?|gstep",
    Counter.STEP: r"(step|update)(s|num|number|no|count|id|idx)?|nstep|(completed|trained)steps",
    Counter.ITERATION: r"(iter|iteration|itr)(s|num|count|idx)?|it|niter",
    Counter.BATCH: r"(mini)?batch(es|idx|num|id)?",
    Counter.BAR: r"progressbar",
    Counter.TALLY: r"(total|num|n)(steps|iters|iterations)",
    Counter.EPOCH: r"epochs?|ep|epoch(num|idx)|epoca|epoche|epoka",
    Counter.TOKEN: r"(total|consumed|num|numinput|n|seen)?tokens(seen|processed|trained)?",
    Counter.EXAMPLE: r"(total|consumed|seen)?(samples|examples|images)(seen)?",
    Counter.LEADING_NUMBER: r"leadingnumber",
}
# As in ms/step, which is not a step.
_MEASURED = frozenset({"ms", "s", "sec", "secs", "seconds", "time", "tok", "tokens", "samples"})
TRAINING = frozenset({"train", "training", "trn", "tr"})
HELD_OUT = frozenset(
    {"val", "valid", "validation", "validate", "validating", "vali", "eval", "evaluation"}
    | {"evaluating", "dev", "test", "testing", "heldout", "holdout", "cv", "va"}
)
SPLITS = TRAINING | HELD_OUT
# llm.c's abbreviations, and Composer's name for a language model's loss.
_SPELT_OUT = {
    "trl": ("train", "loss"),
    "tel": ("val", "loss"),
    "languagecrossentropy": ("lm", "loss"),
}
_GLUED = re.compile(
    rf"({'|'.join(sorted(SPLITS))}|total|avg|average|mean)(loss|lr)|(loss)(train|val|test)"
)
# These say that a loss was evaluated, and leave open on which data.
_EVALUATED = frozenset({"eval", "evaluation", "evaluating"})
_NOT_A_LOSS = frozenset(
    {"scale", "scaler", "scaling", "weight", "weights", "std", "var", "coef", "coeff", "factor"}
    | {"best", "min", "max", "lowest", "ppl", "perplexity", "time", "delta", "diff", "gap"}
    | {"lambda", "ratio", "count", "fn", "type", "grad", "threshold", "target", "improved"}
    | {"decreased", "increased", "minimum", "maximum", "previous", "prev", "every"}
)
_NOT_A_RATE = frozenset(
    {"momentum", "decay", "max", "min", "peak", "base", "initial", "init", "warmup", "final"}
    | {"end", "start", "gamma", "drop", "steps", "patience", "loss", "ratio", "betas", "type"}
)
_MULTIPLIER = frozenset({"mult", "mul", "multiplier", "scale", "factor"})
# These say how a loss was averaged, and not which loss it is.
_AVERAGING = frozenset(
    {"avg", "average", "mean", "value", "step", "batch", "iter", "running", "current", "cur"}
    | {"metrics", "global", "set", "reduced", "net", "is", "held", "out", "on", "the", "inner"}
)
_WHOLE = frozenset({"total", "overall", "all"})
_MAIN = frozenset(
    {"lm", "ce", "nll", "cross", "entropy", "crossentropy", "crossentropyloss", "celoss", "epoch"}
    | {"smooth", "smoothed", "ema", "mlm", "per"}
)
_OTHER_LOSSES = frozenset({"bpb", "bpc", "xent", "crossentropy", "ce", "cost", "mse", "objective"})

RUN_LABELS = ("run", "run_id", "run id", "run_name", "run name", "run_uuid", "seed")
WEAK_RUN_LABELS = ("name", "model", "optimizer", "experiment", "fold", "trial", "schedule")
TAG_LABELS = ("tag", "metric", "key", "metric_name", "name", "variable")
SPLIT_LABELS = (
    "mode",
    "split",
    "phase",
    "stage",
    "set",
    "subset",
    "type",
    "record_type",
    "kind",
    "event",
    "prefix",
)
LABELS = frozenset(RUN_LABELS + WEAK_RUN_LABELS + TAG_LABELS + SPLIT_LABELS)
TOTALS = ("max_steps", "total_steps")
VALUE = "value"
# A counter's cell may hold its total too.
COUNT_OF_TOTAL = re.compile(r"(\d{1,15}) ?/ ?\d+")


def run_and_metric(name: str) -> tuple[str, str]:
    """The two parts of a Weights & Biases heading, such as "lr-1e-3 - loss"."""
    run, _, metric = name.rpartition(" - ")
    return ("", name) if run in SPLITS else (run, metric)


@lru_cache(_CACHED)
def words(name: str) -> tuple[str, ...]:
    """The words of a name, without those of its run."""
    found: list[str] = []
    metric = re.sub("held.out", "heldout", in_english(run_and_metric(name)[1]))
    for word in re.findall(r"[a-z]+", metric):
        glued = _GLUED.fullmatch(word)
        found += filter(None, glued.groups()) if glued else _SPELT_OUT.get(word, (word,))
    return tuple("loss" if word == "losses" else word for word in found)


@lru_cache(_CACHED)
def counter(name: str) -> Counter | None:
    """What the column counts, if it counts anything."""
    metric = run_and_metric(name)[1].removesuffix("/max_steps")  # As ms-swift writes "20/500".
    if metric == "_step":
        return Counter.CALL
    last = words(metric.rpartition("/")[2])
    core = "".join(word for word in last if word not in SPLITS | {"current", "cur", "trainer"})
    is_ratio = _MEASURED.intersection(words(metric.rpartition("/")[0])[-1:])
    if is_ratio or _is_extreme(name) or loss_rank(name) is not None:
        return None
    return next((kind for kind, form in _COUNTERS.items() if re.fullmatch(form, core)), None)


@lru_cache(_CACHED)
def loss_rank(name: str) -> int | None:
    """How surely the column is the run's whole loss, from 0 (surely); None if it is no loss.

    3 is a part, such as the term "loss_bbox", and 4 a measure that is a loss by another name.
    """
    if name == "held_out":
        return 1
    found = set(words(name))
    if found & _NOT_A_LOSS or _is_extreme(name):
        return None
    if not any(word.endswith(("loss", "nll")) for word in found):
        is_other = found & _OTHER_LOSSES or found >= {"cross", "entropy"} or name in SPLITS
        is_other = is_other or name.startswith("l_")  # As in BasicSR's l_pix.
        is_a_time = "cost" in found and found - SPLITS - {"cost", "avg", "mean"}
        return 4 if is_other and not is_a_time else None
    rest = found - SPLITS - _AVERAGING - {"loss"}
    if re.search(r"loss\W?_?\d", name) or is_of_held_out_batch(name):
        return 3
    if rest <= _WHOLE:
        return 0 if rest else 1
    return 2 if rest <= _MAIN | _WHOLE else 3


def standing(name: str) -> tuple[Counter | None, bool, bool]:
    """A "run - _step" beside "step" is a plotted series, and "train/step" outranks "eval/step"."""
    is_training = "/" not in name or bool(TRAINING.intersection(words(name)))
    return counter(name), " - " in name, is_held_out(name) or not is_training


def counters(columns: list[str]) -> dict[str, Counter]:
    """What each of the counters among `columns` counts, with the most telling first."""
    found = {name: kind for name in columns if (kind := counter(name)) is not None}
    return {name: found[name] for name in sorted(found, key=standing)}


def is_epoch_total(setting: str) -> bool:
    return bool(re.search(r"(^|[./])((num|n|max|total)_(train_)?)?epochs$", setting))


def is_loss(name: str) -> bool:
    return loss_rank(name) is not None


@lru_cache(_CACHED)
def is_held_out(name: str) -> bool:
    """Whether the name speaks of data that is not trained on, which eval_train_loss does not."""
    splits = HELD_OUT.intersection(words(name))
    is_of_training = TRAINING.intersection(words(name.rpartition("/")[2]))
    return bool(splits - _EVALUATED if is_of_training else splits)


def is_of_held_out_batch(name: str) -> bool:
    """Lightning's val_loss_step is the loss of one batch, and val_loss_epoch that of them all."""
    return is_held_out(name) and bool(re.search(r"loss[ _/](step|batch)\b", name))


@lru_cache(_CACHED)
def is_rate(name: str) -> bool:
    """Whether the column is a learning rate, or a multiplier of one."""
    found = words(name)
    is_spelt_out = re.search("learn(ing)?rate", "".join(found))
    named = {"lr", "lrs", "lrm", "lrate"}.intersection(found) or is_spelt_out
    return bool(named) and not _NOT_A_RATE.intersection(found) and not _is_extreme(name)


def is_multiplier(name: str) -> bool:
    return "lrm" in words(name) or bool(_MULTIPLIER.intersection(words(name)))


def is_measure(name: str) -> bool:
    """Whether the column is a loss or a rate."""
    return is_loss(name) or is_rate(name)


def is_series(name: str) -> bool:
    """Whether the column is a loss, a rate or a counter."""
    return is_measure(name) or counter(name) is not None


def is_useful(name: str) -> bool:
    """Whether a parser should keep the column's numbers. Dropping the rest saves memory."""
    return is_series(name) or name in (VALUE, *TOTALS)


def listed(names: list[str]) -> str:
    """Names for a message: quoted, which also disarms control codes, and not too many."""
    shown = ", ".join(repr(name[:80]) for name in names[:12])
    return shown + (f" and {len(names) - 12} more" if len(names) > 12 else "")


def open_choice(log: str, columns: list[str], option: str) -> str:
    problem = f"{log} has several columns that could be meant: {listed(columns)}"
    return f"{problem}; choose one with `{option}`."


def printed(name: str) -> str:
    """One name for a message, without quotes."""
    return printable(name[:80])


def _is_extreme(name: str) -> bool:
    """Weights & Biases exports each series three times."""
    return name.endswith(("__min", "__max"))
