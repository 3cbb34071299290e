"""Lightning's metrics.csv."""

import numpy as np

from optsched.logs import names
from optsched.logs.settings.statements import Settings
from optsched.logs.source import Column, Source

NAME = "Lightning"
SENTENCES = (r"(?m)^(?P<summary_of_params>[\d.]+ ?[KMB]?) +Total params",)


def recognises(source: Source) -> bool:
    step, epoch = source.columns.get("step"), source.columns.get("epoch")
    if not (source.is_table and step and epoch) or (epoch.values % 1).any():
        return False
    # It leaves blank whatever was not logged in a row's call, and counts updates from 0.
    has_blanks = any(len(source.columns[name]) < len(step) for name in source.measures)
    return has_blanks or bool(np.gcd.reduce((step.values[:3] + 1).astype(np.int64)) > 1)


def explain(source: Source) -> None:
    held_out = [n for n in source.columns if names.is_held_out(n) and names.is_loss(n)]
    for name in held_out:
        if all(map(names.is_of_held_out_batch, held_out)):
            _average_batches(source, name)
        elif _ends_in_a_test(source, source.columns[name]):
            source.note(
                f"the last {name!r} is logged after the run's end, and may be of the test set or "
                "of another checkpoint; if so, remove its row"
            )


def settle(settings: Settings) -> None:
    """Its summary of the model is rounded, and is of one shard where the model is split."""
    is_split = settings.values("parallel|megatron") or any(
        word in str(strategy).lower()
        for strategy in settings.values("strategy$").values()
        for word in ("fsdp", "deepspeed")
    )
    if (
        (size := settings.find("summary_of_params"))
        and not is_split
        and not settings.find("parameters")
    ):
        settings.conclude("rounded_parameters", size.number, f"the rounded {size.source}")


def _average_batches(source: Source, name: str) -> None:
    """It counts an evaluation's batches as steps of their own, in rows with no epoch."""
    epoch, batches = source.columns["epoch"], source.columns[name]
    above = Column(epoch.rows, epoch.rows.astype(float)).latest(batches.rows)
    if (above < batches.rows).all():
        rows, evaluation = np.unique(above.astype(np.int64), return_inverse=True)
        means = np.bincount(evaluation, batches.values) / np.bincount(evaluation)
        source.put(name, Column(rows, means))
        source.note(
            f"{name!r} is the loss of one batch; those of each evaluation are averaged, and put "
            "at the last step logged before them"
        )


def _ends_in_a_test(source: Source, loss: Column) -> bool:
    """It logs a test one step after the run, and many modules call that loss val_loss too."""
    gaps = np.diff(source.columns["step"].at(loss.rows[-3:]))
    return len(gaps) == 2 and gaps[1] == 1 < gaps[0] and loss.values[-1] != loss.values[-2]
