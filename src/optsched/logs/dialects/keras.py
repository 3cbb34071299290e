"""Keras, which names its TensorBoard tags for what their steps count."""

import re

import numpy as np

from optsched.logs import names
from optsched.logs.log import EXAMPLES
from optsched.logs.source import Column, Source, merged

NAME = "Keras"
_BY_EXAMPLE = re.compile(r"s/sample - |[Tt]rain on \d+ samples")


def recognises(source: Source) -> bool:
    if source.has_bare_steps and "step" in source.columns:
        return any(map(names.is_loss, _tagged(source, "epoch_")))
    return bool(_BY_EXAMPLE.search(source.opening))


def explain(source: Source) -> None:
    if not source.has_bare_steps:
        source.counts("batch", EXAMPLES, "old releases of Keras count examples")
        return
    step = source.columns["step"]
    by_epoch, by_update = _tagged(source, "epoch_"), _tagged(source, r".*_vs_iterations$")
    updates = step.at(source.columns[by_update[0]].rows) if by_update else np.empty(0)
    by_batch = _tagged(source, "batch_") if len(updates) > 1 else []
    if set(filter(names.is_loss, source.columns)) - {*by_epoch, *by_update, *by_batch}:
        return
    if by_batch:
        source.note(f"Keras' running means within epochs are left out: {names.listed(by_batch)}")
    source.columns = {name: source.columns[name] for name in by_epoch}
    rows = merged(list(source.columns.values())).rows
    source.put("epoch", epochs := Column(rows, step.at(rows)))
    gaps = np.unique(np.diff(updates, prepend=0))
    if len(gaps) == 1 and gaps[0] > 0 and len(updates) == epochs.values.max() + 1:
        source.state("Keras logs each evaluation by update too", updates_per_step=float(gaps[0]))


def _tagged(source: Source, start: str) -> list[str]:
    return [name for name in source.columns if re.match(start, name.rpartition("/")[2])]
