"""llm.c, which prints a table of its settings."""

import re

from optsched.logs.log import UPDATES
from optsched.logs.source import Source

NAME = "llm.c"
SENTENCES = (
    r"\| total batch size +\| (?P<tokens_per_update>\d+)",
    r"\| learning rate \(LR\) +\| (?P<peak_lr>\S+)",
    r"\| train_num_batches +\| (?P<schedule_steps>\d+)",
    r"MiB for (?P<optimizer>AdamW) optimizer state m",
)
_LINE = re.compile(r"^(s:\d+ t[re]l:|step +\d+/\d+ \| loss +\S+ \(\S+z\))", re.M)


def recognises(source: Source) -> bool:
    return bool(_LINE.search(source.opening))


def explain(source: Source) -> None:
    source.counts("step", UPDATES, "llm.c counts updates")
