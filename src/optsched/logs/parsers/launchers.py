"""Take off what a launcher or a web console puts before every line that a program prints."""

import re

_PREFIXES = [
    re.compile(rb"\n" + prefix)  # A newline is found many times faster than a line's start.
    for prefix in (
        rb"\d{4}-\d\d-\d\dt[\d:.]+(?:z|[-+]\d\d:?\d\d)[ \t]",  # Docker, Kubernetes, CI
        rb"\d+\.\ds[ \t]+\d+[ \t]",  # Kaggle
        rb"\d+\.\d+\.\d+\.\d+: ",  # pdsh, as DeepSpeed uses it
        rb"\[\d+,\d+\]<std(?:out|err)>:",  # mpirun
        rb"\[(?:default|rank)\d+\]:",  # torchrun
    )
]
_SRUN = re.compile(rb"\n *\d+: ")
_SAMPLE = 50_000


def without_launcher(text: bytes) -> bytes:
    """`text`, which is in lower case, without the prefixes that most of its lines have."""
    for prefix in [*_PREFIXES, _SRUN]:
        sample = b"\n" + text[:_SAMPLE]
        found = prefix.findall(sample)
        # Darknet starts its lines in the same way, with a step, which does not recur as ranks do.
        is_step = prefix is _SRUN and 2 * len(set(found)) > len(found)
        if 2 * len(found) > sample.count(b"\n") and not is_step:
            text = prefix.sub(b"\n", b"\n" + text)[1:]
    return text
