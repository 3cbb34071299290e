"""TensorBoard's download of one scalar, which it calls value, in a file named after its tag."""

from pathlib import PurePath

from optsched.logs import names
from optsched.logs.source import Source

NAME = "TensorBoard"


def recognises(source: Source) -> bool:
    is_unnamed = names.VALUE in source.columns and names.VALUE not in source.asked
    return is_unnamed and not source.measures


def explain(source: Source) -> None:
    tag = PurePath(source.path).stem.lower().split("-tag-")[-1].replace(" - ", " ")
    if (names.loss_rank(tag) not in (None, 4)) != names.is_rate(tag):
        source.put(tag, source.columns.pop(names.VALUE))
