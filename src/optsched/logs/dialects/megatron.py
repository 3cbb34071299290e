"""Megatron and DeepSpeed, whose tags say what their steps count."""

import re

from optsched.logs import names
from optsched.logs.log import EXAMPLES, TOKENS
from optsched.logs.source import Source

NAME = "Megatron"
_COUNTED_BY = re.compile(r"[ _]vs[ _](samples|tokens)$|^train[/_](samples)[/_]")


def recognises(source: Source) -> bool:
    return any(map(_COUNTED_BY.search, source.columns))


def explain(source: Source) -> None:
    tagged = list(filter(_COUNTED_BY.search, source.columns))
    again = [name for name in tagged if name.rpartition(" vs ")[0] in source.columns]
    asked = source.asked.intersection(again)
    if again and not asked:
        source.note(f"{names.listed(again)} repeat other series, and are left out")
        source.columns = {name: c for name, c in source.columns.items() if name not in again}
    elif losses := list(filter(names.is_loss, asked or tagged)):
        unit = TOKENS if losses[0].endswith("tokens") else EXAMPLES
        source.counts("step", unit, "the tag says so")
