"""The names and values in one line of console text, whichever trainer printed it."""

import re
from dataclasses import dataclass

from optsched.logs import names
from optsched.logs.names import Counter

_STAMPS = re.compile(
    r"\d{2,4}[-/]\d\d[-/]\d{2,4}(t(?=\d))?|\b\d\d/\d\d(?= \d\d:\d\d:)"
    r"|(?<![\d.])\d+:\d\d(:\d\d([.,]\d+)?|(?=[<,\]]))|(?<=\.py):\d+|(?<=\[rank)\d+"
)
_NUMBER = r"[-+]?(?:\d{1,3}(?:,\d{3})+(?![\d.])|\d+\.\d*|\.\d+|\d+)(?:e[-+]?\d+)?"
_VALUE = re.compile(
    rf"(?:(?<![\w.@#])(?<!\w[-/])|(?<=\bstep)|(?<=\biter)|(?<=\bepoch)|(?<=\d-)(?=\d+batch))"
    rf"(?P<number>{_NUMBER}|-?(?:nan|inf)\b(?! [a-z]))"
    r"(?:(?: */ *| of )(?P<total>\d{1,3}(?:,\d{3})+|\d+)(?![\d.]))?(?P<unit>[a-z%][\w/%]*)?"
)
_AVERAGE = re.compile(rf" *\( *({_NUMBER})\)")
_NAME_AFTER = re.compile(r" ((?:avg )?loss|rate|lr)(,|$)")
_ABBREVIATED = {"ep.": "epoch", "up.": "update", "it.": "iter", "l.r.": "lr"}
_LEAD_IN = re.compile(r"(tensor|array|np\.float\d+)\($")
_BREAK = re.compile(r"[|,;{}\[\]()\t<>*:=\"'!]| -+ |  |\. ")
_SPLIT_WORD = re.compile(rf"(?<![\w./-])({'|'.join(sorted(names.SPLITS))})(?![\w/-]|\.\w)")
_NOISE = frozenset({"info", "debug", "warning", "s", "ms", "sec", "m", "-", "--", "and", "with"})
_PROSE = frozenset({"from", "to", "of", "at", "by", "than", "in", "for", "not", "after", "every"})
_NOT_A_POSITION = frozenset(
    {"per", "skipped", "nan", "max", "total", "warmup", "num", "every", "best", "last"}
    | {"remaining", "accumulation", "micro", "start", "from", "save", "log", "/"}
)
_SPELLINGS = {
    Counter.UPDATE: "num_updates",
    Counter.GLOBAL_STEP: "global_step",
    Counter.STEP: "step",
    Counter.ITERATION: "iter",
    Counter.BATCH: "batch",
    Counter.EPOCH: "epoch",
    Counter.TOKEN: "tokens",
    Counter.EXAMPLE: "samples",
}
BAR, LEADING_NUMBER = "progress bar", "leading number"
Span = tuple[int, int]


@dataclass(frozen=True)
class Field:
    """A named number at `span` of its line. `total` is the span of the 3000 in "100/3000"."""

    name: str
    span: Span
    total: Span | None = None


def fields(line: str, asked: frozenset[str]) -> list[Field]:
    """Every named number in `line`, which is in lower case. Names in `asked` are left as they are.

    Counters get one spelling each. A loss that follows a word such as "validation" gets that
    word in its name.
    """
    line = _STAMPS.sub(lambda stamp: "|" * len(stamp[0]), line)
    found: dict[str, Field] = {}
    split = named_split = previous = ""
    end = 0
    for value in _VALUE.finditer(line):
        before, phrase, end = *_phrase(line[end : value.start()]), value.end()
        span = value.span("number")
        name = phrase if phrase in asked else _name(phrase, value, line, previous)
        is_loss = names.loss_rank(name) is not None
        split = ([split, *_SPLIT_WORD.findall(before if is_loss else f"{before} {phrase}")])[-1]
        if split and not is_loss and names.counter(name) is None and split in phrase.split():
            # "val acc 0.9" speaks for a later loss only if the line has had one by that name.
            split, named_split = "", split
        if is_loss and not names.SPLITS.intersection(names.words(name)):
            word = split or (named_split if name in found else "")
            if word in names.HELD_OUT and name not in asked:
                name = f"{'test' if word.startswith('test') else 'val'} {name}"
                # Evaluation loops print a batch's loss, then the mean so far in brackets.
                if average := _AVERAGE.match(line, end):
                    span = average.span(1)
        if name and name not in found:
            found[name] = Field(name, span, value.span("total") if value["total"] else None)
        previous = name
    if split in names.HELD_OUT:  # These count the batches of the evaluation.
        return [field for field in found.values() if field.name not in ("batch", BAR)]
    return list(found.values())


def _phrase(text: str) -> tuple[str, str]:
    """Split the text before a number into what leads up to its name, and the name."""
    text = _LEAD_IN.sub("", text[-200:]).rstrip(" \t:=[(\"'#")
    if aside := re.search(r"(?<=\w) ?\(([a-z ]+)\)$", text):  # As in "Epoch(train)".
        kept = aside[1] in names.SPLITS and names.counter(text[: aside.start()][-5:]) is None
        text = f"{aside[1]}|{text[: aside.start()]}{f' {aside[1]}' if kept else ''}"
    words = _BREAK.split(text)[-1].split()[-4:]
    while _NOISE.intersection(words[:-1]):
        words = words[1:]
    phrase = " ".join(_ABBREVIATED.get(word, word) for word in words)
    return text[: max(len(text) - len(phrase), 0)], phrase


def _name(phrase: str, value: re.Match[str], line: str, previous: str) -> str:
    """What a number is called, from the phrase before it, or else from how it is written."""
    words, number = phrase.split(), value["number"]
    before, after = line[: value.start()].rstrip(), line[value.end() : value.end() + 20]
    if value["unit"] in ("epoch", "batch"):  # As in "2epoch:train:481-500batch".
        return value["unit"]
    if value["unit"]:
        return ""  # A time, a size, a share, or a count that was rounded to "1.2k".
    is_whole = number.replace(",", "").isdigit()
    if spelling := _counter(words):
        return spelling if is_whole or spelling == "epoch" else ""
    if is_whole and re.match(r"\]\s*\[ *\d+ */", after):  # As in "[3/90][20/500]".
        return "epoch"
    if not phrase and (trailing := _NAME_AFTER.match(after)):
        return "lr" if trailing[1] == "rate" else trailing[1]
    if value["total"] and is_whole:
        return BAR if before.endswith("|") and after.startswith(" [") else "batch"
    if is_whole:
        if phrase == "s" and value.start() == 2:  # llm.c
            return "step"
        opens_pair = before.endswith("[") and re.match(r", +\d+\]", after) and not phrase
        if opens_pair or (phrase in names.TRAINING and re.match(r" \[ *\d+/", after)):
            return "epoch"
        if previous == "epoch" and before.endswith(",") and after.startswith("]"):
            return "batch"
        if not before.strip("["):
            return LEADING_NUMBER
        if phrase in names.SPLITS:
            return ""
    if phrase in names.SPLITS and "loss" in names.words(previous):  # "loss train: 2.1, val: 2.2"
        return f"{phrase} loss"
    if words[-1:] == ["to"] and "learning rate to" in phrase:
        return "lr"
    return "" if _PROSE.intersection(words) else phrase


def _counter(words: list[str]) -> str:
    for count in (2, 1):
        kind = names.counter(" ".join(words[-count:])) if len(words) >= count else None
        if kind in _SPELLINGS:
            earlier = words[-count - 1 : -count]
            is_tally = words[-1] == "epochs" or (earlier and words[-1].endswith("s") and count == 1)
            return "" if is_tally or _NOT_A_POSITION.intersection(earlier) else _SPELLINGS[kind]
    return ""
