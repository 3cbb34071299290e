"""PyTorch's MNIST example and its quickstart, which many scripts copy."""

import re

from optsched.logs.log import EXAMPLES
from optsched.logs.reading import ASSUMED
from optsched.logs.source import Source

NAME = "PyTorch's examples"
_LINE = re.compile(r"Train Epoch: ?\d+ \[ *\d+/\d+ ?\( ?\d+%\)\]|loss: \d+\.\d{6}  \[ *\d+/ *\d+\]")


def recognises(source: Source) -> bool:
    return bool(_LINE.search(source.opening))


def explain(source: Source) -> None:
    source.counts("batch", EXAMPLES, "PyTorch's examples count examples in such lines", ASSUMED)
