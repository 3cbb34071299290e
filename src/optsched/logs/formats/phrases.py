"""The names and values in one line of console text, whichever trainer printed it."""

import re
from dataclasses import dataclass, replace

from optsched.logs import names
from optsched.logs.names import Counter

_STAMPS = re.compile(
    r"\d{2,4}[-/]\d\d[-/]\d{2,4}(t(?=\d))?|\b\d\d/\d\d(?= \d\d:\d\d:)"
    r"|(?<![\d.])\d+:\d\d(:\d\d([.,]\d+)?(z\b)?|(?=[<,\]]))|(?<=\.py):\d+|(?<=\[rank)\d+"
)
NUMBER = r"[-+]?(?:\d{1,3}(?:,\d{3})+(?![\d.])|\d+\.\d*|\.\d+|\d+)(?:e[-+]?\d+)?"
# Before a word, as in "number of nan iterations", it is a value only if it follows a loss's name.
_NOT_FINITE = r"-?(?:nan|inf)\b(?! [a-z])|(?:(?<=loss )|(?<=loss[:=])|(?<=loss[:=] ))(?:nan|inf)\b"
# A count may touch its name, as in "step50", "E1 S50", "#50" and "1-50batch".
_TOUCHING = (
    r"(?<=\bstep)|(?<=\biter)|(?<=\bepoch)|(?<=\bep)|(?<=\bit)|(?<=\be)(?=\d+ s\d)|(?<=\d s)"
    r"|(?<=^#)|(?<=\d-)(?=\d+batch)"
)
_VALUE = re.compile(
    rf"(?:(?<![\w.@#])(?<!\w[-/])|{_TOUCHING})"
    rf"(?P<number>{NUMBER}|{_NOT_FINITE})"
    r"(?:(?: */ *| (?:out )?of )(?P<total>\d{1,3}(?:,\d{3})+|\d+)(?![\d.]))?"
    r"(?P<unit>[a-z%][\w/%]*)?"
)
_AVERAGE = re.compile(rf" *\( *({NUMBER})\)")
_NAME_AFTER = re.compile(r" ((?:avg )?loss|rate|lr)(,|$)")
_COUNTED_AFTER = re.compile(r" (?:training )?(step|iter|update|epoch|batch)")
# Right answers are counted like batches, as in "Acc: 78.1% (100/128)".
_SHARE = re.compile(r"\b(acc|accuracy|correct)\W*([\d.]+ ?% ?\()?$")
_ABBREVIATED = {"ep.": "epoch", "up.": "update", "it.": "iter", "l.r.": "lr"}
_LEAD_IN = re.compile(r"((tensor|array|np\.float\d+)\(|[-=]+> *)$")
# A number that is part of a name, as the window is in "loss(100): 2.1". In "step(100):" it is not.
_QUALIFIER = re.compile(rf"(?:(?<=loss)|(?<=lr))\({NUMBER}\)(?= *[:=] *{NUMBER})")
_BREAK = re.compile(r"[|,;{}\[\]()\t<>*:=\"'!]| -+ |  |\. ")
_SPLIT_WORD = re.compile(rf"(?<![\w./-])({'|'.join(sorted(names.SPLITS))})(?![\w/-]|\.\w)")
_TRAINING, _HELD_OUT = "|".join(sorted(names.TRAINING)), "|".join(sorted(names.HELD_OUT))
_PAIR = re.compile(rf"\b({_TRAINING})(?:[ _]loss)? ?/ ?({_HELD_OUT})(?![a-z])")
_SECOND = re.compile(rf" */ *({NUMBER})")
_SPLIT_AFTER = re.compile(rf" ?\(({_TRAINING}|{_HELD_OUT})\)(?! *[:=]? *\d)")
_PREFIX = re.compile(
    r"(info|debug|warning):[\w.]+:(?!\d)"  # Python's default
    r"|.{0,120}?\b(info|debug|warning)\b *(\]:?|[:|-])?"
    r"|\[?[\d/-]{5,10}[ t]\d\d:\d\d:[\d.,]*\d\]?( ?[:|-])?"
    r"|[iw]\d{4} [\d:. ]+ [\w.]+:\d+\]"  # glog
)
_ASIDE = (
    r"(results?|error|metrics|set|summary|stats|phase|running|on|at|for|epoch|step|\d+)\b[\W_]*"
)
_HEADING = re.compile(
    rf"\W*({_ASIDE})*(({_HELD_OUT})\b\W*({_ASIDE})*|(evaluating|validating) [^:=]{{0,60}})"
)
_START = re.compile(r"\W*((start|begin)\w* (to |of |the )?train\w*|train\w* (start|begin)\w*)\W*")
_BRACKETED_COUNT = re.compile(r" +\[(\d+)\] ")
_BEST = re.compile(r"(?<![\w./-])best(?![\w/-])")
# A row of a table that has a name and its value on each line.
_BOXED = re.compile(r" *\|[^|]+\| *[-+.\de]+ *\| *")
_NOISE = frozenset({"info", "debug", "warning", "s", "ms", "sec", "m", "-", "--", "and", "with"})
_PROSE = frozenset({"from", "to", "of", "at", "by", "than", "in", "for", "not", "after", "every"})
_NOT_A_POSITION = frozenset(
    {"per", "skipped", "nan", "max", "total", "warmup", "num", "every", "best", "last"}
    | {"remaining", "accumulation", "micro", "start", "from", "save", "log", "/"}
)
SPELLINGS = {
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
# Fields that hold no value of the run, and only say what kind of line theirs is.
HEADING, THOUSANDS, RECAP = "<heading>", "<thousands>", "<recap>"
BATCH_OF_TEST, MEAN_OF_TEST = "<looped>", "<looped and averaged>"
START = "<start>"
MARKS = frozenset({HEADING, START, THOUSANDS, RECAP, BATCH_OF_TEST, MEAN_OF_TEST})
# Ends the name of a loss that follows a held-out metric, as in "val acc 0.9, loss 2.1".
AFTER_METRIC = " (after val)"
# Ends the name of a loss that its line has named before.
SECOND = " (second)"
# Ends the name of the column that holds the 3000 of "step 100/3000".
TOTAL = " (total)"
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
    message = without_prefix(line)
    if _START.fullmatch(message[:200]):
        return [Field(START, (0, 0))]
    is_heading = bool(_HEADING.fullmatch(message[:200]))
    line = _QUALIFIER.sub(_blanked, _STAMPS.sub(lambda stamp: "|" * len(stamp[0]), line))
    if _BOXED.fullmatch(line):
        line = line.replace("|", ":")
    reading = _Reading(line, asked)
    for value in _VALUE.finditer(line):
        reading.add(value)
    if count := _BRACKETED_COUNT.match(line, len(line) - len(message)):
        reading.found.setdefault(LEADING_NUMBER, Field(LEADING_NUMBER, count.span(1)))
    return [*reading.finish(), *([Field(HEADING, (0, 0))] if is_heading else [])]


def without_prefix(line: str) -> str:
    """The line without the time, rank and level that a logger puts before its messages."""
    return line[prefix.end() :] if (prefix := _PREFIX.match(line)) else line


def _blanked(qualifier: re.Match[str]) -> str:
    """In "lr(1e-3): 0.5" it is a unit, so the value is parted from its name and left unread."""
    is_unit = not qualifier[0].strip("()").isdigit()
    return ("|" if is_unit else " ") * len(qualifier[0])


class _Reading:
    """One line's numbers from left to right, since earlier words bear on later names."""

    def __init__(self, line: str, asked: frozenset[str]) -> None:
        self.line, self.asked = line, asked
        self.found: dict[str, Field] = {}
        self.end = 0
        self.previous = ""
        self.split = ""  # As in "Test: ... loss 2.1".
        self.metric_split = ""  # As in "val acc 0.9".
        self.announced = ""  # As in "loss at step 5: 2.1".
        self.is_averaged = False
        self.guessed = False  # Whether the count of batches had no name beside it.

    def add(self, value: re.Match[str]) -> None:
        gap, self.end = self.line[self.end : value.start()], value.end()
        before, phrase = _phrase(gap)
        name = phrase if phrase in self.asked else _name(phrase, value, self.line, self.previous)
        if self.announced and not phrase and "." in value["number"]:
            name = self.announced
        self.announced = _loss_in(phrase) if names.counter(name) is not None else ""
        is_loss = names.is_loss(name)
        self._follow_split(before if is_loss else f"{before} {phrase}", phrase, name)
        field = Field(name, value.span("number"), value.span("total") if value["total"] else None)
        self._note_recap(gap, name)
        if name == "batch" and self.guessed and counter_spelling(phrase.split()):
            del self.found[name]  # As the rank is in "(0/4) epoch 1, batch 50".
        if name == "batch" and name not in self.found:
            self.guessed = not counter_spelling(phrase.split())
        if name in self.asked and not is_loss:
            new = [field]
        elif value["unit"] == "k" and name:
            new = [field, Field(THOUSANDS, field.span)]
        else:
            new = self._with_stated_splits(gap, field) or [self._in_split(field)]
        for field in new:
            if is_loss and phrase and field.name in self.found:
                field = replace(field, name=field.name + SECOND)
            if field.name:
                self.found.setdefault(field.name, field)
        self.previous = new[0].name

    def finish(self) -> list[Field]:
        if BAR in self.found and not self.found[BAR].total and not self._has_loss():
            del self.found[BAR]  # With no total, it cannot be told from the run's other bars.
        base = next((name for name in ("base lr", "base_lr") if name in self.found), None)
        if base and self._has_loss() and not any(map(names.is_rate, self.found)):
            self.found["lr"] = replace(self.found[base], name="lr")
        if self.split in names.HELD_OUT:  # These count the batches of the evaluation.
            counts = [self.found.pop(name) for name in ("batch", BAR) if name in self.found]
            if counts and self._has_loss():
                mark = MEAN_OF_TEST if self.is_averaged else BATCH_OF_TEST
                self.found[mark] = Field(mark, counts[0].span)
        return list(self.found.values())

    def _has_loss(self) -> bool:
        return any(names.is_loss(name) for name in self.found)

    def _note_recap(self, gap: str, name: str) -> None:
        """Mark a line such as "Best model: epoch 9, val loss 2.1". "best acc 0.9" is a metric."""
        is_placed = names.is_loss(name) or counter_spelling(_phrase(gap)[1].split()[-1:])
        if is_placed and _BEST.search(gap) and not self._has_loss():
            self.found[RECAP] = Field(RECAP, (0, 0))

    def _follow_split(self, text: str, phrase: str, name: str) -> None:
        self.split = [self.split, *_SPLIT_WORD.findall(text)][-1]
        is_metric = not names.is_loss(name) and names.counter(name) is None
        if is_metric and self.split in phrase.split() and self.split != phrase:
            self.split, self.metric_split = "", self.split

    def _with_stated_splits(self, gap: str, field: Field) -> list[Field]:
        """Read "train/val loss: 2.1/2.2" and "loss: 2.1 (train), 2.2 (val)"."""
        pair, second = _PAIR.search(gap[-60:]), _SECOND.match(self.line, self.end)
        if pair and second and "loss" in gap[-40:]:
            return [Field(f"{pair[1]} loss", field.span), Field(f"{pair[2]} loss", second.span(1))]
        after = _SPLIT_AFTER.match(self.line, self.end)
        if after and set(names.words(field.name or self.previous)) - names.SPLITS == {"loss"}:
            self.end = after.end()
            return [Field(f"{after[1]} loss", field.span)]
        return []

    def _in_split(self, field: Field) -> Field:
        """A loss whose own name does not say which data it is of takes that from its line."""
        name = field.name
        if not names.is_loss(name) or names.SPLITS.intersection(names.words(name)):
            return field
        word = self.split or self.metric_split
        if word not in names.HELD_OUT:
            return field
        if not self.split and name not in self.found:
            is_mixed = names.TRAINING.intersection(_SPLIT_WORD.findall(self.line))
            return field if is_mixed else replace(field, name=name + AFTER_METRIC)
        # Evaluation loops print a batch's loss, then the mean so far in brackets.
        average = _AVERAGE.match(self.line, self.end)
        self.is_averaged |= bool(average)
        name = f"{'test' if word.startswith('test') else 'val'} {name}"
        return Field(name, average.span(1) if average else field.span)


def _loss_in(phrase: str) -> str:
    """The loss that a phrase such as "val loss at the end of epoch" speaks of, or ""."""
    words = phrase.split()
    at = next((i for i, word in enumerate(words) if word.endswith(("loss", "cost"))), None)
    if at is None:
        return ""
    splits = [word for word in words[at:] if word in names.SPLITS]
    return " ".join([*splits, *(word for word in words[: at + 1] if word != "the")])


def _phrase(text: str) -> tuple[str, str]:
    """Split the text before a number into what leads up to its name, and the name."""
    text = _LEAD_IN.sub("", text[-200:]).rstrip(" \t:=[(\"'#")
    text = text.removesuffix(" is").removesuffix(" was")
    if aside := re.search(r"(?<=\w) ?\(([a-z ]+)\)$", text):  # As in "Epoch(train)".
        kept = aside[1] in names.SPLITS and names.counter(text[: aside.start()][-5:]) is None
        text = f"{aside[1]}|{text[: aside.start()]}{f' {aside[1]}' if kept else ''}"
    words = _BREAK.split(text)[-1].replace(" the ", " ").split()[-4:]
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
    spelling = counter_spelling(words)
    if value["unit"] == "k" and spelling in ("step", "iter"):
        return spelling
    if value["unit"] == "it" and after.startswith(" ["):
        return BAR
    if value["unit"] in ("st", "nd", "rd", "th") and (unit := _COUNTED_AFTER.match(after)):
        return counter_spelling([unit[1]])
    if value["unit"]:
        return ""  # A time, a size or a share.
    is_whole = number.replace(",", "").isdigit()
    if spelling and not is_whole and not after.startswith(":") and (loss := _loss_in(phrase)):
        return loss  # As in "loss for this epoch: 2.1".
    is_pair = is_whole and before.endswith("[") and re.match(r", +\d+\]", after)
    if is_pair and (not phrase or spelling == "step"):  # As in "[3, 200]".
        return "epoch"
    if spelling:
        return spelling if is_whole or spelling == "epoch" else ""
    if phrase == "eval" and line.startswith("s:"):
        return ""  # llm.c's accuracy on HellaSwag.
    if is_whole and re.match(r"\]\s*\[ *\d+ */", after):  # As in "[3/90][20/500]".
        return "epoch"
    if not phrase and (trailing := _NAME_AFTER.match(after)):
        return "lr" if trailing[1] == "rate" else trailing[1]
    if value["total"] and is_whole:
        if _SHARE.search(before[-30:]):
            return ""
        return BAR if before.endswith("|") and after.startswith(" [") else "batch"
    if is_whole:
        if words[-1:] == ["after"] and (unit := _COUNTED_AFTER.match(after)):
            return counter_spelling([unit[1]])
        if phrase == "s" and (value.start() == 2 or previous == "epoch"):  # As in llm.c's "s:50".
            return "step"
        if phrase == "e" and after.startswith(" s"):
            return "epoch"
        if phrase in names.TRAINING and re.match(r" \[ *\d+/", after):
            return "epoch"
        if previous == "epoch" and before.endswith((",", "][")) and after.startswith("]"):
            return "batch"
        if not before.strip("[#"):
            return LEADING_NUMBER
        if phrase in names.SPLITS:
            return ""
    if phrase in names.SPLITS and "loss" in names.words(previous):  # "loss train: 2.1, val: 2.2"
        return f"{phrase} loss"
    if words[-1:] == ["to"] and "learning rate to" in phrase:
        return "lr"
    return "" if _PROSE.intersection(words) else phrase


def counter_spelling(words: list[str]) -> str:
    """The one name for the counter that these words end in, or ""."""
    for count in (2, 1):
        kind = names.counter(" ".join(words[-count:])) if len(words) >= count else None
        if kind in SPELLINGS:
            earlier = words[-count - 1 : -count]
            is_tally = words[-1] == "epochs" or (earlier and words[-1].endswith("s") and count == 1)
            return "" if is_tally or _NOT_A_POSITION.intersection(earlier) else SPELLINGS[kind]
    return ""
