"""One module for each known trainer or dashboard.

Each has a `NAME`, `recognises(source)`, and `explain(source)`, which renames columns to say what
they hold, and states what its counters count. For a run's settings it may also have `SENTENCES`,
whose groups are named after what they state, and `settle(settings)`, for its conventions.
"""

from optsched.errors import InputError
from optsched.logs.dialects import (
    keras,
    lightning,
    litgpt,
    llama_factory,
    llmc,
    megatron,
    mlperf,
    nanochat,
    nanogpt,
    olmo,
    openmmlab,
    pytorch,
    tensorboard,
    torchtitan,
    transformers,
    wandb,
)
from optsched.logs.reading import STATED, Reading
from optsched.logs.source import Source

# A dashboard comes first, as the trainer that wrote to it knows better.
ALL = (
    *(wandb, tensorboard, megatron, mlperf, keras, openmmlab, lightning, litgpt, llama_factory),
    *(pytorch, transformers, nanogpt, nanochat, llmc, torchtitan, olmo),
)


def explain(source: Source, given: Reading) -> Reading:
    """Put `source` in plain terms, and add what its trainer states to the reading."""
    found, known = [], [dialect.NAME for dialect in ALL]
    if unknown := [name for name in given.dialects or [] if name not in known]:
        raise InputError(f"`reading` has a dialect {unknown[0]!r}; use {', '.join(known)}.")
    for dialect in ALL:
        is_allowed = given.dialects is None or dialect.NAME in given.dialects
        if is_allowed and dialect.recognises(source):
            dialect.explain(source)
            found.append(dialect.NAME)
    reading = given.decide(STATED, "by the layout of the file", dialects=found or None)
    return reading.completed(source.stated)
