"""Find the evaluations of a table whose names do not set them apart, or do not sum them up."""

from dataclasses import replace

import numpy as np

from optsched.logs import names
from optsched.logs.source import Column, Source


def with_evaluations(source: Source) -> Source:
    """The source, with one held-out loss for each evaluation."""
    return _with_batches_averaged(_with_unlabelled(source))


def _with_unlabelled(source: Source) -> Source:
    """MMEngine writes an evaluation's loss under the same name, with its epoch for a step."""
    loss, step = source.columns.get("loss"), source.columns.get("step")
    if not (loss and step) or any(map(names.is_held_out, source.columns)):
        return source
    steps = step.at(loss.rows)
    is_apart = steps < np.append(0, steps[:-1]) / 3
    are_two_counts = all((np.diff(steps[part]) > 0).all() for part in (is_apart, ~is_apart))
    if is_apart.sum() < 2 or not are_two_counts:
        return source
    note = (
        f"In {source.path}, 'loss' is read as a held-out loss in the rows that count steps of "
        "their own."
    )
    return replace(
        source,
        columns=source.columns | {"loss": loss.where(~is_apart), "val/loss": loss.where(is_apart)},
        names=[*source.names, "val/loss"],
        notes=[*source.notes, note],
    )


def _with_batches_averaged(source: Source) -> Source:
    """Lightning counts an evaluation's batches as steps of their own, in rows with no epoch."""
    epoch = source.columns.get("epoch")
    held_out = [n for n in source.columns if names.is_held_out(n) and names.is_measure(n)]
    if not epoch or not all(map(names.is_of_held_out_batch, held_out)):
        return source
    for name in held_out:
        batches = source.columns[name]
        above = Column(epoch.rows, epoch.rows.astype(float)).latest(batches.rows)
        if not (above < batches.rows).all():
            continue
        rows, evaluation = np.unique(above.astype(np.int64), return_inverse=True)
        means = np.bincount(evaluation, batches.values) / np.bincount(evaluation)
        note = (
            f"In {source.path}, {name!r} is the loss of one batch; those of each evaluation are "
            "averaged, and put at the last step logged before them."
        )
        columns = source.columns | {name: Column(rows, means)}
        source = replace(source, columns=columns, notes=[*source.notes, note])
    return source
