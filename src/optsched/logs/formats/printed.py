"""Console text without what terminals, progress bars and launchers add to it."""

import re
import unicodedata

from optsched.logs.translation import in_english

COLOUR = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")
# Some ways of saving a log lose the escape character, or spell it out.
_BARE_COLOUR = re.compile(r"\[[0-9;]{1,20}m")
_SPELT_ESCAPES = ("\\x1b[", "\\033[", "\\u001b[", "#033[")
_RUN_ON_BAR = re.compile(rb"/(?:s|it), [^][\n]{0,500}\](?! *\n)")
# Keras prints four decimals, which shows where the count of its next bar begins.
_RUN_ON_KERAS = re.compile(rb": \d+\.\d{4}(?:e[-+]\d\d)?(?= *\d+/\d+ [ \[])")
_PARAMETER_GROUP = re.compile(rb" \(group (\d+)\)")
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


def plain(block: str) -> bytes:
    """The text in lower-case ASCII, without colours, and with a line for each redrawn bar."""
    block = COLOUR.sub("", block)
    if "^[[" in block:  # Arrow keys that were pressed during the run, among others.
        block = COLOUR.sub("", block.replace("^[[", "\x1b["))
    if _BARE_COLOUR.search(block):
        for escape in _SPELT_ESCAPES:
            block = block.replace(escape, "[")
        block = _BARE_COLOUR.sub("", block)
    block = unicodedata.normalize("NFKC", in_english(block))  # For spaces that do not break.
    block = block.replace("\u2502", "|").replace("\u2503", "|")  # The rules of a drawn table.
    text = block.replace("\u2212", "-").encode("ascii", "ignore").replace(b"\b", b"").lower()
    text = _without_launcher(text)
    if b"(group " in text:
        text = _PARAMETER_GROUP.sub(rb"_group\1", text)
    if b"s/step" in text or b" - eta: " in text:
        text = _RUN_ON_KERAS.sub(rb"\g<0>\n", text)
    if b"it/s," in text or b"s/it," in text:
        text = _RUN_ON_BAR.sub(rb"\g<0>\n", text)
    return text.replace(b"it/s]", b"it/s]\n").replace(b"s/it]", b"s/it]\n")


def _without_launcher(text: bytes) -> bytes:
    """`text`, which is in lower case, without the prefixes that most of its lines have."""
    for prefix in [*_PREFIXES, _SRUN]:
        sample = b"\n" + text[:_SAMPLE]
        found = prefix.findall(sample)
        # Darknet starts its lines in the same way, with a step, which does not recur as ranks do.
        is_step = prefix is _SRUN and 2 * len(set(found)) > len(found)
        if 2 * len(found) > sample.count(b"\n") and not is_step:
            text = prefix.sub(b"\n", b"\n" + text)[1:]
    return text
