"""One module for each known trainer or dashboard.

Each has a `NAME`, `recognises(source)`, and `explain(source)`, which renames columns to say what
they hold, and states what its counters count.
"""

from optsched.logs.dialects import (
    keras,
    lightning,
    litgpt,
    llama_factory,
    megatron,
    openmmlab,
    pytorch,
    tensorboard,
    wandb,
)
from optsched.logs.reading import STATED, Reading
from optsched.logs.source import Source

ALL = (wandb, tensorboard, megatron, keras, openmmlab, lightning, litgpt, llama_factory, pytorch)


def explain(source: Source, given: Reading) -> Reading:
    """Put `source` in plain terms, and add what its trainer states to the reading."""
    found = []
    for dialect in ALL:
        is_allowed = given.dialects is None or dialect.NAME in given.dialects
        if is_allowed and dialect.recognises(source):
            dialect.explain(source)
            found.append(dialect.NAME)
    reading = given.decide(STATED, "by the layout of the file", dialects=found or None)
    return reading.completed(source.stated)
