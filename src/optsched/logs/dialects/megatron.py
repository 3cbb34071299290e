"""Megatron and DeepSpeed."""

import re

from optsched.logs import names
from optsched.logs.log import EXAMPLES, TOKENS, UPDATES
from optsched.logs.settings.statements import Settings
from optsched.logs.source import Source

NAME = "Megatron"
SENTENCES = (
    r"number of parameters on \(tensor, (?:\w+, )?pipeline\) "
    r"(?P<key>model parallel rank \([\d, ]+\)): (?P<value>\d+)",
    r"padded vocab \(size: \d+\) with \d+ dummy tokens \(new size: (?P<padded_vocab_size>\d+)",
)
_LINE = re.compile(r"iteration +\d+/ *\d+ \| consumed samples")
_COUNTED_BY = re.compile(r"[ _]vs[ _](samples|tokens)$|^train[/_](samples)[/_]")


def recognises(source: Source) -> bool:
    return any(map(_COUNTED_BY.search, source.columns)) or bool(_LINE.search(source.opening))


def explain(source: Source) -> None:
    source.counts("iter", UPDATES, "Megatron counts updates")
    tagged = list(filter(_COUNTED_BY.search, source.columns))
    again = [name for name in tagged if name.rpartition(" vs ")[0] in source.columns]
    asked = source.asked.intersection(again)
    if again and not asked:
        source.note(f"{names.listed(again)} repeat other series, and are left out")
        source.columns = {name: c for name, c in source.columns.items() if name not in again}
    elif losses := list(filter(names.is_loss, asked or tagged)):
        unit = TOKENS if losses[0].endswith("tokens") else EXAMPLES
        source.counts("step", unit, "the tag says so")


def settle(settings: Settings) -> None:
    if settings.find("rampup_batch_size"):
        settings.unknowable["batch"] = "it ramps up, by rampup_batch_size"
    if settings.find("lr_decay_style"):
        length = settings.number("lr_decay_iters", settings.number("train_iters"))
        settings.conclude("schedule_steps", length, "lr_decay_iters, or else train_iters")
    if not (shards := settings.values("^model_parallel_rank_")):
        return
    stages = settings.number("pipeline_model_parallel_size")
    expected = stages * settings.number("tensor_model_parallel_size")
    total, source = sum(map(float, shards.values())), f"the sum of its {len(shards)} shard(s)"
    if stages > 1 and settings.find("untie_embeddings_and_output_weights").value != "true":
        # The first and the last stage each hold the embeddings.
        total -= settings.number("padded_vocab_size") * settings.number("hidden_size")
        source += ", with the tied embeddings counted once"
    if (
        len(shards) == expected
        and total > 0
        and settings.number("expert_model_parallel_size", 1) == 1
    ):
        settings.conclude("parameters", total, source)
    else:
        settings.unknowable["parameters"] = (
            "it is counted by shard, and the log does not show that those add up to the model"
        )
